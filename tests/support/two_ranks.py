"""Run by torchrun: train, resume and evaluate on two ranks, and record what each rank saw."""

import json
import os
import sys
import time
from pathlib import Path

import torch
from safetensors.torch import save_file

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.data import load_images
from flicker_diffusers.evaluation import Evaluator
from flicker_diffusers.process import ForwardProcess
from flicker_diffusers.training import DistillationSettings, TrainingSettings, distill, train
from flicker_diffusers.training.loop import _learner, _reports

settings = json.loads(sys.argv[1])
root = Path(sys.argv[2])
rank = os.environ["RANK"]
seen = {"images": [], "noise": [], "weights": []}
add_noise = ForwardProcess.add_noise
update = _learner.Learner.update
preview = _reports.Reporter.preview


def recording_add_noise(self, clean, noise, timesteps):
    seen["images"].append(clean.square().sum((1, 2, 3)))
    seen["noise"].append(noise.sum((1, 2, 3)))
    return add_noise(self, clean, noise, timesteps)


def recording_update(self, batches):
    loss = update(self, batches)
    seen["weights"].append(torch.nn.utils.parameters_to_vector(self.unet.parameters()).detach())
    return loss


ForwardProcess.add_noise = recording_add_noise
_learner.Learner.update = recording_update
_reports.Reporter.preview = lambda *arguments: time.sleep(1) or preview(*arguments)

train(TrainingSettings.from_preset(**settings, output_dir=str(root / "whole")))
save_file({key: torch.stack(values) for key, values in seen.items()}, root / f"rank-{rank}")
checkpoint = str(root / "whole" / "checkpoint-3")
train(TrainingSettings.from_preset(**settings, output_dir=str(root / "resumed"), resume_from_checkpoint=checkpoint))

shared = {key: value for key, value in settings.items() if key in DistillationSettings.__dataclass_fields__}
student = shared | {
    "model": str(root / "whole"),
    "steps": 2,
    "teacher_steps": 2,
    "matching_share": 0.7,
    "realism_weight": 1.0,
    "save_images_epochs": 99,
}
distill(DistillationSettings(**student, output_dir=str(root / "student")))
save_file({"weights": seen["weights"][-1]}, root / f"student-rank-{rank}")
checkpoint = str(root / "student" / "checkpoint-3")
distill(DistillationSettings(**student, output_dir=str(root / "student-resumed"), resume_from_checkpoint=checkpoint))

pipeline = FlickerDDPMPipeline.from_pretrained(root / "whole")
real = load_images(settings["dataset_name"])
scores = {
    name: Evaluator(real, "none", batch_size=4, distributed=shared)
    .evaluate(pipeline, 11, num_inference_steps=2)
    .scores
    for name, shared in (("shared", True), ("alone", False))
}
if rank == "0":
    (root / "scores.json").write_text(json.dumps(scores))
torch.distributed.destroy_process_group()
