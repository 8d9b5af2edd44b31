"""Pictures of samples of any kind: tiles, grids of them, and their files."""

import math
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import torch
from PIL import Image, ImageDraw, ImageFont
from PIL.PngImagePlugin import PngInfo

from .._io import StrPath, atomic_file, mark

_SIGNAL_WIDTH = 192
_WAVE_HEIGHT = 48
_WINDOW = 128
_DECIBELS = 60
_SLICES = 4
_CAPTION_HEIGHT = 16
_FONT_SIZE = 11


def _picture(sample: torch.Tensor) -> Image.Image:
    """(C, H, W). Three or more channels show their first three as color; fewer show the first as gray."""
    shown = sample[:3] if len(sample) >= 3 else sample[:1]
    values = ((shown.float().cpu() / 2 + 0.5).clamp(0, 1) * 255).round().byte().permute(1, 2, 0).numpy()
    return Image.fromarray(values[..., 0] if len(shown) == 1 else values)


def _signal(sample: torch.Tensor) -> Image.Image:
    """The first channel's waveform above its spectrogram, in which dark is loud."""
    signal = sample[0].float().cpu().clamp(-1, 1)
    tile = Image.new("L", (_SIGNAL_WIDTH, _WAVE_HEIGHT + _WINDOW // 2), 255)
    places = np.linspace(0, _SIGNAL_WIDTH - 1, len(signal))
    heights = (1 - signal.numpy()) * (_WAVE_HEIGHT - 1) / 2
    ImageDraw.Draw(tile).line(list(zip(places.tolist(), heights.tolist(), strict=True)), fill=0)
    hop = max(1, len(signal) // _SIGNAL_WIDTH)
    spectrum = torch.stft(
        signal, _WINDOW, hop, window=torch.hann_window(_WINDOW), pad_mode="constant", return_complex=True
    )
    decibels = 20 * (spectrum.abs()[1:].flip(0) + 1e-9).log10()
    quietness = ((decibels.max() - decibels) / _DECIBELS).clamp(0, 1)
    tile.paste(_picture(2 * quietness[None] - 1).resize((_SIGNAL_WIDTH, _WINDOW // 2)), (0, _WAVE_HEIGHT))
    return tile


def _enlarged(picture: Image.Image, least_side: int) -> Image.Image:
    zoom = math.ceil(least_side / max(picture.size))
    return picture.resize((picture.width * zoom, picture.height * zoom), Image.Resampling.NEAREST)


def frames(volume: torch.Tensor, least_side: int = 1) -> list[Image.Image]:
    """Each slice of (C, D, H, W)."""
    return [_enlarged(_picture(plane), least_side) for plane in volume.unbind(1)]


def tile(sample: torch.Tensor, least_side: int = 1) -> Image.Image:
    """One sample in [-1, 1]. Small pictures and slices are enlarged by a whole factor to `least_side`."""
    if sample.ndim == 2:
        return _signal(sample)
    if sample.ndim == 3:
        return _enlarged(_picture(sample), least_side)
    count = min(_SLICES, sample.shape[1])
    places = ((np.arange(count) + 0.5) * sample.shape[1] / count).astype(int)
    return arrange(frames(sample[:, places], least_side), count)


@cache
def _font() -> Any:
    """matplotlib ships one that has most alphabets."""
    spec = find_spec("matplotlib")
    file = Path(spec.origin).parent / "mpl-data/fonts/ttf/DejaVuSans.ttf" if spec and spec.origin else None
    return ImageFont.truetype(str(file), _FONT_SIZE) if file and file.exists() else ImageFont.load_default()


def _drawable(text: str) -> str:
    """The text with escapes for the letters that the font lacks, so that such names can still be told apart."""
    box = bytes(_font().getmask("\U0010ffff"))
    missing = {letter for letter in text if not letter.isascii() and bytes(_font().getmask(letter)) == box}
    if missing:
        warnings.warn(f"The font cannot draw {text!r}, so its caption shows the letters' numbers.", stacklevel=2)
    return "".join(f"\\{ord(letter):x}" if letter in missing else letter for letter in text)


def _caption(text: str, width: int) -> Image.Image:
    strip = Image.new("L", (width, _CAPTION_HEIGHT), 255)
    draw = ImageDraw.Draw(strip)
    text = _drawable(" ".join(text.split())[:100])
    while len(text) > 1 and draw.textlength(text, _font()) > width:
        text = text[:-2] + "…"
    draw.text(((width - draw.textlength(text, _font())) / 2, 1), text, fill=0, font=_font())
    return strip


def arrange(
    tiles: Sequence[Image.Image], columns: int | None = None, gap: int = 0, captions: Sequence[str] = ()
) -> Image.Image:
    """Rows of tiles. Captions that repeat down each column stand once, at its top."""
    columns = min(len(tiles), columns or math.ceil(math.sqrt(len(tiles))))
    rows = math.ceil(len(tiles) / columns)
    (width, height) = tiles[0].size
    by_column = all(caption == captions[index % columns] for index, caption in enumerate(captions))
    head = _CAPTION_HEIGHT if captions and by_column else 0
    lead = _CAPTION_HEIGHT if captions and not by_column else 0
    sheet = Image.new(
        tiles[0].mode, (columns * (width + gap) - gap, head + rows * (lead + height + gap) - gap), "white"
    )
    for index, picture in enumerate(tiles):
        row, column = divmod(index, columns)
        left = column * (width + gap)
        top = head + lead + row * (lead + height + gap)
        sheet.paste(picture, (left, top))
        if captions and (lead or row == 0):
            sheet.paste(_caption(captions[index], width), (left, top - _CAPTION_HEIGHT))
    return sheet


def grid(
    samples: torch.Tensor, columns: int | None = None, least_side: int = 1, gap: int = 2, captions: Sequence[str] = ()
) -> Image.Image:
    """(N, C, ...) in [-1, 1] as one picture."""
    return arrange([tile(sample, least_side) for sample in samples], columns, gap, captions)


def _marked(suffix: str, command: str) -> dict[str, Any] | None:
    """The options that put the mark of `command` into a file's metadata; None for a format without any."""
    if suffix == ".png":
        info = PngInfo()
        info.add_text("Software", mark(command))
        return {"pnginfo": info}
    return {"comment": mark(command)} if suffix in (".gif", ".jpg", ".jpeg") else None


def save_picture(picture: Image.Image, path: StrPath, command: str, **options: Any) -> None:
    metadata = _marked(Path(path).suffix.lower(), command)
    with atomic_file(path) as partial:
        picture.save(partial, **(metadata or {}), **options)
        if metadata is None:  # readers stop at the end of the picture
            with partial.open("ab") as file:
                file.write(f"\n{mark(command)}\n".encode())


def save_animation(pictures: Sequence[Image.Image], path: StrPath, command: str, last_pause: int = 100) -> None:
    milliseconds = [100] * (len(pictures) - 1) + [last_pause]
    save_picture(pictures[0], path, command, save_all=True, append_images=pictures[1:], duration=milliseconds, loop=0)
