"""The built-in data set: opaque shapes with power-law sizes, whose spectrum is close to a photograph's."""

from collections.abc import Iterator

import numpy as np
from PIL import Image, ImageDraw

from ..geometry import size_for
from ..locations import DEAD_LEAVES as NAME
from ..records import Record, Source
from ._splits import require_split

_COUNTS = {"train": 4096, "test": 2048}
_LEAVES = 60
_OVERSAMPLING = 2


def _image(rng: np.random.Generator, size: tuple[int, ...], squares: bool) -> np.ndarray:
    height, width = (side * _OVERSAMPLING for side in size)
    # Radii have the density r^-3, the scale-invariant case, between these shares of the image.
    radii = rng.uniform(0.6**-2, 0.09**-2, _LEAVES) ** -0.5 * max(height, width)
    centres = rng.uniform(-0.1, 1.1, (_LEAVES, 2)) * (width, height)
    tint = rng.normal(0, 25, 3)
    brightness = rng.uniform(20, 235, (_LEAVES + 1, 1))
    colors = (tint + brightness + rng.normal(0, 20, (_LEAVES + 1, 3))).clip(0, 255).astype(int).tolist()
    canvas = Image.new("RGB", (width, height), tuple(colors.pop()))
    draw = ImageDraw.Draw(canvas)
    for box, color in zip(np.hstack([centres - radii[:, None], centres + radii[:, None]]), colors, strict=True):
        (draw.rectangle if squares else draw.ellipse)(box.tolist(), fill=tuple(color))
    return np.asarray(canvas.reduce(_OVERSAMPLING))


def dead_leaves(split: str, sides: tuple[int, ...] | None) -> Source:
    require_split(split, _COUNTS, NAME)
    size = size_for(sides or (32,), 2)

    def records() -> Iterator[Record]:
        rng = np.random.default_rng(list(_COUNTS).index(split))
        for index in range(_COUNTS[split]):
            yield Record(f"{NAME}[{index}]", _image(rng, size, index % 2 == 1), index % 2)

    return Source(records, _COUNTS[split], "pictures", ("discs", "squares"))
