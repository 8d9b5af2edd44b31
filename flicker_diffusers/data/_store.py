"""Decode a source once into flat files, so that a batch costs a few reads and no memory is held."""

import hashlib
import math
import re
import shutil
import struct
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from tqdm.auto import tqdm

from .._io import atomic_folder, write_json
from . import _values
from ._values import ValueRange
from .decoders import Decoder, common_format, full_scale, over_white
from .geometry import cover, native_size, size_for
from .records import DecisionError, Item, Notes, OwnOutputError, Record, Source, UnusableError
from .settings import DataSettings
from .sources import class_names_of

# Offset in pixels.bin, rows, the last side, channels (0 above 255), bytes a value, label key (−1 for none).
ENTRY = struct.Struct("<QIIBBi")
_FULL_SCALE = ValueRange((-1.0,), (1.0,))


def _check_room(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"The decoded images need {needed / 1e9:.1f} GB, but {folder.parent} has {free / 1e9:.1f} GB free. "
            "Pass a --cache_dir with more room, or a lower --resolution."
        )


def _cause(error: Exception) -> str:
    """Only a file that ends early, or that fails a check of its own, is called damaged."""
    if re.search("truncat|corrupt|broken|checksum|crc|not enough|too short|eof|ended|empty", repr(error), re.I):
        return f"damaged: {error}"
    if "cannot identify" in str(error) or "not recognised" in str(error):
        return "its decoder does not know it: another format than its name says, a rare form of that one, or cut short"
    return f"its decoder failed: {error}"


class _Writer:
    """Writes pixels.bin and index.bin."""

    def __init__(self, pixels: IO[bytes], index: IO[bytes]) -> None:
        self.pixels = pixels
        self.index = index
        self.digest = hashlib.sha256()
        self.keys: dict[int | str, int] = {}
        self.count = 0

    def add(self, values: np.ndarray, label: int | str | None) -> None:
        key = -1 if label is None else self.keys.setdefault(label, len(self.keys))
        *leading, last, channels = values.shape
        stored_channels = channels if channels < 256 else 0
        entry = ENTRY.pack(self.pixels.tell(), math.prod(leading), last, stored_channels, values.itemsize, key)
        data = values.tobytes()
        self.index.write(entry)
        self.pixels.write(data)
        self.digest.update(entry + data)
        self.count += 1


class _Builder:
    def __init__(
        self,
        source: Source,
        settings: DataSettings,
        sides: tuple[int, ...] | None,
        picture_side: int | None,
        notes: Notes,
    ) -> None:
        self.picture_side = picture_side if settings.value_range is None else None
        self.source = source
        self.settings = settings
        self.sides = sides
        self.notes = notes
        if sides is not None and source.kind == "pictures" and settings.frames != "volume":
            size_for(sides, 2)  # refused before anything is decoded
        self.sound = None
        if source.kind == "sounds":
            self.sound = common_format(source.records(), settings.sample_rate, notes)
        expected = (self.picture_side,) if sides is None and self.picture_side else sides
        self.decoder = Decoder(source.kind, settings, expected, notes, self.sound)
        self.size: tuple[int, ...] = ()
        self.skipped: dict[str, str] = {}
        self.forms: dict[tuple[int, bool], str] = {}  # an example of each (channels, has alpha)
        self.surveys: dict[tuple[np.dtype, int], _values.Survey] = defaultdict(_values.Survey)
        self.highest_byte = -1
        self.ranges: dict[np.dtype, ValueRange] = {}
        given = settings.value_range
        self.given = None if given in (None, "auto") else ValueRange.of(given)
        if given is None and self.sound is not None:
            self.given = _FULL_SCALE

    def items(self, description: str) -> Iterator[tuple[Record, Item]]:
        for record in tqdm(self.source.records(), description, self.source.count, leave=False, delay=1, unit="file"):
            try:
                for item in self.decoder(record):
                    yield record, self._checked(item)
            except (DecisionError, MemoryError):
                raise
            except OwnOutputError:
                self.notes.add("These were written by this package, and are left out: {}. --read_own_outputs reads "
                               "them.", record.name)  # fmt: skip
            except UnusableError as error:
                self.skipped[record.name] = str(error)
            except Exception as error:  # a damaged file can fail anywhere in its decoder
                self.skipped[record.name] = _cause(error)

    def _checked(self, item: Item) -> Item:
        values = item.values
        if values.dtype.kind not in "biuf":
            raise DecisionError(
                f"{self.settings.source} holds {values.dtype} values. Save them as integers or floats."
            )
        if values.dtype.kind == "f" and not np.isfinite(values).all():
            raise UnusableError("it holds NaN or infinite values: fill them in")
        return item._replace(values=values.astype(values.dtype.newbyteorder("="), copy=False))

    def _look_at(self, record: Record, item: Item) -> None:
        values = item.values[..., :-1] if item.has_alpha else item.values
        if not self.size:
            default = (self.sound.length,) if self.sound else native_size(values.shape[:-1])
            if self.picture_side and values.shape[2:] in ((1,), (3,)):
                default = (self.picture_side, self.picture_side)
            self.size = default if self.sides is None else size_for(self.sides, values.ndim - 1)
        if values.ndim - 1 != len(self.size):
            raise DecisionError(
                f"{record.name} has {values.ndim - 1} axes, but others have {len(self.size)}. Move it away."
            )
        self.forms.setdefault((values.shape[-1], item.has_alpha and self.settings.keep_alpha), record.name)
        if values.dtype == np.uint8 and self.settings.value_range is None:
            self.highest_byte = max(self.highest_byte, int(values.max()))
        else:
            self.surveys[values.dtype, values.shape[-1]].add(values)

    def _range_of(self, dtype: np.dtype) -> ValueRange:
        return self.given or self.ranges.get(dtype, _values.BYTES)

    def _stored(self, item: Item) -> np.ndarray:
        values = item.values
        value_range = self._range_of(item.values.dtype)
        stored = value_range.quantize(values[..., :-1] if item.has_alpha else values)
        if item.has_alpha:
            alpha = (values[..., -1:] / np.float32(full_scale(values.dtype))).clip(0, 1)
            opacity = np.rint(alpha * full_scale(stored.dtype)).astype(stored.dtype)
            stored = (
                np.concatenate([stored, opacity], axis=-1) if self.settings.keep_alpha else over_white(stored, alpha)
            )
        zero = value_range.quantize(np.zeros(values.shape[-1:], values.dtype)) if len(self.size) == 1 else stored
        return cover(stored, self.size, zero)

    def write(self, folder: Path, first_pass: bool) -> _Writer:
        """The first pass surveys the values. It also writes them, for as long as their scale needs no survey."""
        with (folder / "pixels.bin").open("wb") as pixels, (folder / "index.bin").open("wb") as index:
            writer = _Writer(pixels, index)
            for record, item in self.items("Reading" if first_pass else "Scaling"):
                if first_pass:
                    self._look_at(record, item)
                if first_pass and self.surveys and self.given is None:
                    continue
                stored = self._stored(item)
                if writer.count == 0:
                    _check_room(
                        folder, math.prod(self.size) * stored.shape[-1] * stored.itemsize * (self.source.count or 1)
                    )
                writer.add(stored, record.label)
        return writer

    def settle_ranges(self) -> bool:
        """Decide the scale of each type of value. False if the first pass has written them already."""
        surveys = list(self.surveys.values())
        dtypes = [dtype for dtype, _ in self.surveys]
        if self.given is not None:
            _values.check_fit(self.given, surveys, self.notes)
            return False
        if self.settings.value_range == "auto":
            self.given = _values.measured(surveys, self.notes)
            return True
        for dtype in dict.fromkeys(dtypes):
            own = [survey for survey, its_dtype in zip(surveys, dtypes, strict=True) if its_dtype == dtype]
            self.ranges[dtype] = _values.guessed(dtype, own, self.settings.source, self.notes)
        if self.highest_byte >= 0:
            self.ranges[np.dtype("u1")] = _values.guessed_for_bytes(self.highest_byte, self.notes)
        return bool(surveys) or set(self.ranges.values()) != {_values.BYTES}

    def channels(self) -> tuple[int, bool]:
        """Gray goes with color, and opaque with transparent. No other mix has one meaning."""
        counts = {count for count, _ in self.forms}
        has_alpha = any(alpha for _, alpha in self.forms)
        if len(counts) > 1 and counts != {1, 3}:
            examples = ", ".join(f"{name} has {count}" for (count, _), name in self.forms.items())
            raise ValueError(f"The images differ in their number of channels: {examples}. Keep one kind in a set.")
        return max(counts) + has_alpha, has_alpha

    def value_range(self) -> ValueRange:
        """Files of several depths have no common units, and count as 8-bit pictures."""
        ranges = set(self.ranges.values())
        return self.given or (ranges.pop() if len(ranges) == 1 else _values.BYTES)

    def nothing_read(self) -> ValueError:
        causes = [f"{len(self.skipped):,} were skipped, such as {name} ({why})." for name, why in self.skipped.items()]
        cause = " ".join(causes[:1] + self.notes.messages()) or "Check the path and the files."
        return ValueError(f"{self.settings.source} holds nothing that can be read. {cause}")


def build(
    source: Source,
    settings: DataSettings,
    sides: tuple[int, ...] | None,
    picture_side: int | None,
    notes: Notes,
    folder: Path,
    facts: dict[str, Any],
) -> None:
    """Write pixels.bin, index.bin and meta.json to `folder`, all or nothing."""
    builder = _Builder(source, settings, sides, picture_side, notes)
    with atomic_folder(folder) as partial:
        writer = builder.write(partial, first_pass=True)
        if not builder.forms:
            raise builder.nothing_read()
        channels, has_alpha = builder.channels()
        if builder.settle_ranges():
            writer = builder.write(partial, first_pass=False)
        class_names, class_of_key = class_names_of(list(writer.keys), source.class_names, notes)
        meta = {
            "format_version": 2,
            **facts,
            "count": writer.count,
            "shape": [channels, *builder.size],
            "has_alpha": has_alpha,
            "value_range": builder.value_range().numbers(),
            "sample_rate": builder.sound.rate if builder.sound else None,
            "skipped": [f"{name} ({reason})" for name, reason in builder.skipped.items()],
            "notes": notes.messages(),
            "class_names": class_names,
            "class_of_key": class_of_key,
            "fingerprint": writer.digest.hexdigest(),
            "bytes": (partial / "pixels.bin").stat().st_size,
        }
        write_json(partial / "meta.json", meta)
