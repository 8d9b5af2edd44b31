"""Draw white and colored noise, and what each does to a picture: python examples/noise_picture.py noise.png"""

import sys
from pathlib import Path

import matplotlib
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image, ImageOps

from flicker_diffusers import ColoredNoiseGenerator

SIDE = 96
SIGNALS = (1.0, 0.95, 0.8, 0.5, 0.0)


def draw(path: str) -> None:
    file = Path(matplotlib.get_data_path(), "sample_data", "grace_hopper.jpg")  # a photograph in the public domain
    picture = ImageOps.fit(Image.open(file), (SIDE, SIDE), centering=(0.5, 0.1))
    clean = torch.from_numpy(np.array(picture)).permute(2, 0, 1) / 127.5 - 1
    white = torch.randn(clean.shape, generator=torch.Generator().manual_seed(4))
    noises = {"white": white, "colored": ColoredNoiseGenerator().colorize(white)}

    figure = Figure(figsize=(8, 3.5), layout="constrained")
    rows = figure.subplots(len(noises), len(SIGNALS))
    for row, (name, noise) in zip(rows, noises.items(), strict=True):
        row[0].set_ylabel(name)
        for axes, signal in zip(row, SIGNALS, strict=True):
            noisy = signal * clean + (1 - signal**2) ** 0.5 * noise
            half_range = 2 - signal**2  # wider for the noise, so that it is not clipped
            axes.imshow((noisy / half_range / 2 + 0.5).clamp(0, 1).permute(1, 2, 0), interpolation="nearest")
            axes.set(xticks=[], yticks=[])
    for axes, signal in zip(rows[0], SIGNALS, strict=True):
        axes.set_title(f"signal {signal:g}" if signal else "the noise", fontsize=10)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    draw(sys.argv[1] if len(sys.argv) > 1 else "noise.png")
