"""Pictures of samples."""

import math

import torch
from diffusers.utils import make_image_grid, numpy_to_pil
from PIL import Image

from ._files import StrPath, atomic_file


def grid(images: torch.Tensor, columns: int | None = None, least_side: int = 1) -> Image.Image:
    """(N, C, H, W) in [-1, 1] as one picture. Small images are enlarged by a whole factor to `least_side`."""
    count, _, height, width = images.shape
    columns = min(count, columns or math.ceil(math.sqrt(count)))
    zoom = math.ceil(least_side / max(height, width))
    tiles = numpy_to_pil((images[:, :3].float() / 2 + 0.5).clamp(0, 1).permute(0, 2, 3, 1).cpu().numpy())
    tiles = [tile.resize((width * zoom, height * zoom), Image.Resampling.NEAREST) for tile in tiles]
    tiles += [Image.new("RGB", tiles[0].size, "white")] * (-count % columns)
    return make_image_grid(tiles, len(tiles) // columns, columns)


def save_picture(picture: Image.Image, path: StrPath) -> None:
    with atomic_file(path) as partial:
        picture.save(partial)
