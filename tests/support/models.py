"""Small real networks, and the commands that train them."""

import json
import sys
from pathlib import Path

import numpy as np
import torch
from diffusers import UNet2DModel

from flicker_diffusers import FlickerDDPMPipeline, FlickerDDPMScheduler

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
COMMAND = [sys.executable, "-m", "flicker_diffusers"]
UNET = {
    "sample_size": 8,
    "block_out_channels": [8, 8],
    "down_block_types": ["DownBlock2D"] * 2,
    "up_block_types": ["UpBlock2D"] * 2,
    "layers_per_block": 1,
    "norm_num_groups": 2,
    "mid_block_type": None,
}


def small_unet(**options):
    torch.manual_seed(0)
    return UNet2DModel(**UNET | options).eval()


def small_pipeline(classes=(), unet=None, **scheduler_options):
    if unet is None:
        unet = small_unet(num_class_embeds=len(classes) + 1 if classes else None)
    pipeline = FlickerDDPMPipeline(unet, FlickerDDPMScheduler(**scheduler_options), dict(enumerate(classes)) or None)
    pipeline.set_progress_bar_config(disable=True)
    return pipeline


def as_tensor(images):
    """Older stock pipelines give arrays when asked for tensors."""
    return torch.from_numpy(images).permute(0, 3, 1, 2) if isinstance(images, np.ndarray) else images


def seeded(pipeline, steps=3, **options):
    options = {"batch_size": 2, "output_type": "pt"} | options
    images = pipeline(num_inference_steps=steps, generator=torch.Generator().manual_seed(1), **options).images
    return as_tensor(images) if options["output_type"] == "pt" else images


def write_toy_problem(folder):
    rng = np.random.default_rng(0)
    images = (rng.integers(0, 128, (40, 8, 8, 3)) + rng.integers(0, 128, (40, 1, 1, 3))).astype(np.uint8)
    np.savez(folder / "toy.npz", images=images, labels=np.arange(40) % 2)
    (folder / "unet.json").write_text(json.dumps(UNET | {"dropout": 0.1}))
    return {
        "preset": "tiny",
        "dataset_name": str(folder / "toy.npz"),
        "model_config_name_or_path": str(folder / "unet.json"),
        "train_batch_size": 6,
        "max_train_steps": 6,
        "ddpm_num_inference_steps": 2,
        "eval_batch_size": 2,
        "logger": "none",
    }


def flags(settings):
    return [
        part
        for key, value in settings.items()
        for part in ([f"--{key}"] if value is True else [f"--{key}", str(value)])
    ]
