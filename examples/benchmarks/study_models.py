"""The models of the CIFAR-10 study: one network and one budget, differing only as listed here."""

from pathlib import Path
from typing import Any

import torch

from flicker_diffusers import FlickerDDPMPipeline
from flicker_diffusers.calibration import calibrate
from flicker_diffusers.data import load_images
from flicker_diffusers.training import TrainingSettings, train

_WHITE = {"noise_eta": None, "predict_white_noise": False}
_PAPER = {"predict_white_noise": False}
_TUNED = {"pretrained_model_name_or_path": "white-1000-seed0"}

# name → (training seeds, share of the budget, settings on top of the `tiny` preset)
MODELS: dict[str, tuple[int, float, dict[str, Any]]] = {
    "white-1000": (2, 1, _WHITE | {"ddpm_num_steps": 1000, "ddpm_beta_end": 0.02}),
    "flicker": (2, 1, {}),
    "flicker-150": (2, 1, _PAPER),
    "flow": (1, 1, {"process": "flow"}),
    "white-flow": (1, 1, {"process": "flow", "noise_eta": None}),
    "eta-0.5": (1, 1, {"noise_eta": 0.5}),
    "eta-0.1": (1, 1, {"noise_eta": 0.1}),
    "measured": (1, 1, {"measured_spectrum": True}),
    "white-150": (2, 1, _WHITE),
    "white-500": (1, 1, _WHITE | {"ddpm_num_steps": 500}),
    "flicker-500": (1, 1, _PAPER | {"ddpm_num_steps": 500}),
    "tuned-4%": (1, 0.04, _TUNED),
    "tuned-10%": (1, 0.1, _TUNED),
    "tuned-20%": (1, 0.2, _TUNED),
    "scratch-10%": (1, 0.1, {}),
    "scratch-20%": (1, 0.2, {}),
}


def trained(name: str, seed: int, root: Path, dataset: str, updates: int) -> Path:
    """The folder of one model, trained or resumed if it is not finished."""
    _, share, overrides = MODELS[name]
    folder = root / f"{name}-seed{seed}"
    if not (folder / "model_index.json").exists():
        if "pretrained_model_name_or_path" in overrides:
            overrides = overrides | {
                "pretrained_model_name_or_path": str(trained("white-1000", 0, root, dataset, updates))
            }
        settings = TrainingSettings.from_preset(
            "tiny",
            dataset_name=dataset,
            resolution=16,
            train_batch_size=64,
            max_train_steps=max(1, round(updates * share)),
            mixed_precision="auto",
            seed=seed,
            output_dir=str(folder),
            resume_from_checkpoint="latest",
            checkpoints_total_limit=1,
            save_model_epochs=10**6,
            save_images_epochs=10**6,
            logger="none",
            **overrides,
        )
        if train(settings).stopped_by:
            raise KeyboardInterrupt
    return folder


def calibrated(folder: Path, steps: list[int], dataset: str, dtype: torch.dtype) -> Path:
    """A copy of a model with a calibration for each of `steps`. White weights get the same fit as any other."""
    copy = folder.with_name(f"{folder.name}-calibrated")
    for count in steps:
        pipeline = FlickerDDPMPipeline.from_pretrained(copy if copy.exists() else folder, dtype=dtype)
        if str(count) not in (pipeline.config.calibrations or {}):
            calibrate(pipeline, load_images(dataset, 16), count, keep_if_worse=True)
            pipeline.save_pretrained(copy)
    return copy
