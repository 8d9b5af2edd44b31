"""The models that ship with the package, and the names that commands have for them."""

from pathlib import Path

from .._validation import check_choice

BUNDLED = "bundled"
DEFAULT_NAME = "cifar10"
_ROOT = Path(__file__).parents[1] / BUNDLED


def bundled_folder(name: str) -> Path:
    check_choice("bundled model", name, sorted(path.parent.name for path in _ROOT.glob("*/model_index.json")))
    return _ROOT / name


def find_bundled(model: str) -> Path | None:
    """The folder that `bundled` or `bundled:NAME` stands for. None for any other model."""
    kind, _, name = model.partition(":")
    return bundled_folder(name or DEFAULT_NAME) if kind == BUNDLED else None


def resolve_model(name: str) -> Path | str:
    """What to load for the name that a command was given: a folder, a Hub id, `bundled`, or `bundled:NAME`."""
    return find_bundled(name) or name
