"""`flicker-diffusers cache`."""

import re
from contextlib import suppress
from pathlib import Path

from .._io import PARTIAL_PREFIX, cache_root, read_json, remove
from ._options import CacheOptions as Options

_OWN_NAME = re.compile(rf"[0-9a-f]{{24}}(-points)?(\.safetensors|\.lock)?|{re.escape(PARTIAL_PREFIX)}.*")


def _size(entry: Path) -> int:
    return sum(file.stat().st_size for file in (entry.iterdir() if entry.is_dir() else [entry]))


def _description(entry: Path) -> str:
    if entry.suffix == ".safetensors":
        return "statistics"
    with suppress(OSError, ValueError, KeyError):
        meta = read_json(entry / "meta.json")
        source = f"{meta['name']}, {meta['split']}: " if "name" in meta else ""
        return f"{source}{meta['count']:,} of {'x'.join(map(str, meta['shape']))}"
    return "unfinished"


def run(options: Options) -> None:
    root = cache_root(options.cache_dir)
    found = [entry for part in ("images", "statistics") for entry in sorted((root / part).glob("*"))]
    own = [entry for entry in found if _OWN_NAME.fullmatch(entry.name)]
    sizes = {entry: _size(entry) for entry in own if entry.suffix != ".lock"}
    for entry, size in sizes.items():
        print(f"{size / 1e6:10.1f} MB  {entry.name[:8]}  {_description(entry)}")
    if options.action == "clear":
        for entry in own:
            remove(entry)
    verb = "Cleared" if options.action == "clear" else "Cached:"
    print(f"{verb} {len(sizes)} entries, {sum(sizes.values()) / 1e6:.1f} MB, in {root}")
