"""`flicker-diffusers sample`."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import torch
from PIL import Image
from tyro.conf import Positional

from .._config import check_count
from .._models import BUNDLED
from .._pictures import grid, save_picture
from ..sampling._network import classes_of
from ..sampling._seeded import default_options, seeded_samples
from ._common import Dtype, load_pipeline, parse


@dataclass(frozen=True, kw_only=True)
class Options:
    """Generate a grid of images."""

    model: Positional[str] = BUNDLED
    """A folder or a Hub id. By default the CIFAR-10 model that ships with the package."""
    output: Path = Path("grid.png")
    num_images: int | None = None
    """By default 16, or four of each class for a model with up to 16 classes."""
    num_inference_steps: int | None = None
    """By default the model's longest calibration, or else all its steps."""
    class_labels: tuple[str, ...] = ()
    """Names or indices, which take turns. By default all classes do."""
    guidance_scale: float | None = None
    """By default the one that the trainer recorded."""
    use_calibration: bool = True
    seed: int = 0
    batch_size: int = 64
    min_tile_size: int = 64
    """Smaller images are enlarged by a whole factor to this many pixels."""
    dtype: Dtype = "float32"
    device: str | None = None


def run(arguments: Sequence[str]) -> None:
    options = parse(Options, "sample", arguments)
    if Image.registered_extensions().get(options.output.suffix.lower()) not in Image.SAVE:
        raise ValueError(f"--output {options.output} has no known image extension. Use a name such as grid.png.")
    pipeline = load_pipeline(options.model, options.device, options.dtype)
    names = pipeline.class_names
    given = [int(label) if label.isdecimal() and label not in names else label for label in options.class_labels]
    classes = classes_of(pipeline).indices(given) if given else list(range(len(names)))
    columns = len(classes) if 4 <= len(classes) <= 16 else None
    count = 4 * (columns or 4) if options.num_images is None else options.num_images
    for flag, value in (
        ("num_images", count),
        ("batch_size", options.batch_size),
        ("min_tile_size", options.min_tile_size),
    ):
        check_count(f"--{flag}", value)
    chosen = {"num_inference_steps": options.num_inference_steps, "guidance_scale": options.guidance_scale}
    call = default_options(pipeline) | {key: value for key, value in chosen.items() if value is not None}
    batches = []
    for start in range(0, count, options.batch_size):
        size = min(options.batch_size, count - start)
        labels = [classes[index % len(classes)] for index in range(start, start + size)] if classes else None
        batches.append(
            seeded_samples(
                pipeline, start, size, options.seed, labels, use_calibration=options.use_calibration, **call
            )
        )
    save_picture(grid(torch.cat(batches), columns, options.min_tile_size), options.output)
    print(f"Wrote {count} images to {options.output}")
