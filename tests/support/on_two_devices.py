"""Runs each kind of work on the CPU and on the guest device, and prints the largest difference of each as JSON."""

import json
import sys
import tempfile
import traceback
import warnings

import diffusers
import torch
from accelerate.state import AcceleratorState
from safetensors.torch import load_file

from flicker_diffusers import (
    ColoredNoiseGenerator,
    FlickerDDPMPipeline,
    FlickerDDPMScheduler,
    FlickerFlowMatchScheduler,
    FlickerSolverScheduler,
    apply_colored_noise,
)
from flicker_diffusers.training import TrainingSettings, train
from support import stock
from support.models import seeded, small_pipeline, small_unet

NOISE = ColoredNoiseGenerator(strength=0.3)
PICTURE = torch.rand(3, 8, 8, generator=torch.Generator().manual_seed(0))
HOLE = torch.ones(8, 8).triu()
START = NOISE.with_measured_start(torch.randn(8, 3, 8, 8, generator=torch.Generator().manual_seed(0)))


def ours(device):
    return small_pipeline("ab", start_moments=START.config.start_moments).to(device)


def sampling(device):
    return seeded(ours(device), class_labels="a", guidance_scale=2.0)


def calibrated(device):
    return seeded(FlickerDDPMPipeline.from_bundled().to(device), 10, batch_size=1)


def stock_solver(device):
    pipeline = ours(device)
    pipeline.scheduler = diffusers.DPMSolverMultistepScheduler.from_config(pipeline.scheduler.config)
    return seeded(pipeline)


def flow(device):
    return seeded(FlickerDDPMPipeline(small_unet(), FlickerFlowMatchScheduler(predict_white_noise=True)).to(device))


def large_noise(device):
    return NOISE.whiten(NOISE.sample((1, 70, 70), torch.Generator().manual_seed(0), device))


def inpainting(device):
    return seeded(ours(device), image=PICTURE, mask_image=HOLE, inpainting_gradients=0)


def inversion(device):
    return ours(device).invert(PICTURE, 2)


def training_loss(device):
    generator = torch.Generator().manual_seed(0)
    clean, white, output = torch.randn(3, 2, 3, 8, 8, generator=generator).to(device)
    scheduler = FlickerDDPMScheduler()
    timesteps = torch.tensor([3, 100]).to(device)
    return scheduler.training_loss(output + scheduler.add_noise(clean, white, timesteps), clean, white, timesteps)


def training(device):
    """Its noise is drawn on the device, so only the data's path and the outcome's size can be compared."""
    AcceleratorState._reset_state(reset_partial_state=True)
    sizes = {"max_images": 8, "resolution": 8, "train_batch_size": 2, "max_train_steps": 1, "eval_batch_size": 1}
    with tempfile.TemporaryDirectory() as folder:
        places = {"dataset_name": "dead-leaves", "output_dir": folder, "device": str(device), "logger": "none"}
        train(TrainingSettings.from_preset("tiny", **sizes, **places, ddpm_num_inference_steps=2))
        return load_file(f"{folder}/checkpoint-1/unet.safetensors")["conv_in.weight"].norm()


def in_stable_diffusion(device, **options):
    pipeline, call = stock.build(stock.stable_diffusion, 2, **options)
    call = {key: value.to(device) if isinstance(value, torch.Tensor) else value for key, value in call.items()}
    return pipeline.to(device), call


def swap(device):
    pipeline, call = in_stable_diffusion(device)
    pipeline.scheduler = FlickerDDPMScheduler.from_config(pipeline.scheduler.config)
    return stock.run(pipeline, call, 3)


def hook(device):
    pipeline, call = in_stable_diffusion(device, cls=diffusers.StableDiffusionInpaintPipeline)
    pipeline.scheduler = diffusers.EulerAncestralDiscreteScheduler.from_config(pipeline.scheduler.config)
    latents = torch.randn(4, 4, 8, 8, generator=torch.Generator().manual_seed(0))
    apply_colored_noise(pipeline, NOISE.with_measured_start(latents))
    return stock.run(pipeline, call, 2, image=PICTURE[None], mask_image=HOLE)


def fit(device):
    pipeline, call = in_stable_diffusion(device)
    apply_colored_noise(pipeline, NOISE)
    pipeline.scheduler = FlickerSolverScheduler.fit(pipeline, 2, **call, max_evaluations=1, show_progress=False)
    return stock.run(pipeline, call, 2)


WORK = (
    sampling,
    calibrated,
    stock_solver,
    flow,
    large_noise,
    inpainting,
    inversion,
    training_loss,
    training,
    swap,
    hook,
    fit,
)


def difference(work, guest):
    try:
        here, there = (work(device).detach().cpu() for device in ("cpu", guest))
    except Exception:
        return traceback.format_exc(-6)[:3000]
    return float((here - there).abs().max() / here.abs().max())


if __name__ == "__main__":
    # Importing it registers the device for the whole process, and the GPU job imports WORK from here.
    from support import guest_device

    warnings.simplefilter("ignore")
    if "--no-float64" in sys.argv:
        guest_device.forbidden_dtypes.update((torch.float64, torch.complex128))
    print(json.dumps({work.__name__: difference(work, guest_device.GUEST) for work in WORK}))
