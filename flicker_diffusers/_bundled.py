"""The models that ship with the package, and the names that commands have for them."""

from pathlib import Path

from ._validation import check_choice

BUNDLED, DEFAULT_NAME = "bundled", "cifar10"
_ROOT = Path(__file__).parent / BUNDLED


def bundled_folder(name: str) -> Path:
    check_choice("bundled model", name, sorted(path.parent.name for path in _ROOT.glob("*/model_index.json")))
    return _ROOT / name


def find_bundled(model: str) -> Path | None:
    """The folder that `bundled` or `bundled:NAME` stands for. None for any other model."""
    kind, _, name = model.partition(":")
    return bundled_folder(name or DEFAULT_NAME) if kind == BUNDLED else None
