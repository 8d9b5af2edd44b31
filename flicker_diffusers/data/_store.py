"""Decode a source once into flat files, so that a batch costs a few reads and no memory is held."""

import hashlib
import shutil
import struct
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from .._files import atomic_folder, write_json
from .._format import FORMAT_VERSION
from ._decode import TooLargeError, cover, decode, opaque
from ._records import Source

# Offset in pixels.bin, height, width, channels, bytes a value, label key (−1 for none).
ENTRY = struct.Struct("<QIIBBi")
NATIVE_SIZE_LIMIT = 256


def _native_size(height: int, width: int) -> tuple[int, int]:
    scale = min(1, NATIVE_SIZE_LIMIT / max(height, width))
    return max(1, round(height * scale)), max(1, round(width * scale))


def _check_room(folder: Path, needed: int) -> None:
    free = shutil.disk_usage(folder).free
    if needed > free:
        raise OSError(
            f"The decoded images need {needed / 1e9:.1f} GB, but {folder.parent} has {free / 1e9:.1f} GB free. "
            "Pass a --cache_dir with more room, or a lower --resolution."
        )


def _classes(keys: list[int | str], source: Source) -> tuple[list[str], list[int]]:
    """The class names, and the class of each label key."""
    if source.class_names is not None and all(isinstance(k, int) and k < len(source.class_names) for k in keys):
        return (list(source.class_names) if keys else []), [int(key) for key in keys]
    rank = {key: index for index, key in enumerate(sorted(keys))}
    return [str(key) for key in rank], [rank[key] for key in keys]


def build(source: Source, name: str, size: tuple[int, int] | None, folder: Path) -> None:
    """Write pixels.bin, index.bin and meta.json to `folder`, all or nothing."""
    keys: dict[int | str, int] = {}
    skipped: list[str] = []
    count = channels = 0
    digest = hashlib.sha256()
    with atomic_folder(folder) as partial:
        with (partial / "pixels.bin").open("wb") as pixels, (partial / "index.bin").open("wb") as index:
            for record in tqdm(source.records(), "Reading images", source.count, leave=False, delay=1, unit="image"):
                try:
                    image = record.image
                    values = opaque(image if isinstance(image, np.ndarray) else decode(record.name, image, size))
                except (TooLargeError, MemoryError):
                    raise
                except Exception as error:  # a damaged file can fail anywhere in its decoder
                    unknown = "cannot identify" in str(error)
                    skipped.append(f"{record.name} ({'not a readable image' if unknown else error})")
                    continue
                size = size or _native_size(*values.shape[:2])
                values = cover(values, size)
                if count == 0:
                    _check_room(partial, size[0] * size[1] * values[0, 0].nbytes * (source.count or 1))
                unlabelled = record.label is None or (isinstance(record.label, int) and record.label < 0)
                key = -1 if record.label is None or unlabelled else keys.setdefault(record.label, len(keys))
                entry, data = ENTRY.pack(pixels.tell(), *values.shape, values.itemsize, key), values.tobytes()
                index.write(entry)
                pixels.write(data)
                digest.update(entry + data)
                count, channels = count + 1, max(channels, values.shape[-1])
        if size is None or count == 0:
            cause = f" All {len(skipped)} are broken, such as {skipped[0]}." if skipped else ""
            raise ValueError(f"{name} holds no images that can be read.{cause} Check the path and the files.")
        class_names, class_of_key = _classes(list(keys), source)
        meta = {"format_version": FORMAT_VERSION, "count": count, "shape": [channels, *size], "skipped": skipped}
        meta |= {"class_names": class_names, "class_of_key": class_of_key, "fingerprint": digest.hexdigest()}
        write_json(partial / "meta.json", meta | {"bytes": (partial / "pixels.bin").stat().st_size})
