"""Guards around diffusers' config machinery, shared by the generator and the scheduler."""

import difflib
import inspect
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import diffusers

from ._files import StrPath, write_text
from ._format import FORMAT_KEY, check_format


class AtomicConfig:
    """Listed before `ConfigMixin`, it makes saving a config atomic."""

    to_json_string: Callable[[], str]

    def to_json_file(self, json_file_path: StrPath) -> None:
        write_text(json_file_path, self.to_json_string())


def init_defaults(cls: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(cls).parameters.items()}


def seal(component: Any, format_version: int, **normalized: Any) -> None:
    """Stamp the format version and mark every value as chosen.

    diffusers drops values listed in `_use_default_values` when another class reads the config,
    which would silently give that class its own betas.
    """
    # Saving adds the two names, so without them a config would differ from its own loaded copy.
    stamps = {"_class_name": type(component).__name__, "_diffusers_version": diffusers.__version__}
    component.register_to_config(_use_default_values=[], **stamps, **{FORMAT_KEY: format_version}, **normalized)


def explicit_config(config: Any, what: str) -> dict[str, Any]:
    """A copy of `config` in which defaults count as chosen values, after checking its version."""
    if not isinstance(config, Mapping):
        raise TypeError(
            f"{what}.from_config needs a config dictionary, such as `pipe.scheduler.config`, but got a "
            f"{type(config).__name__}. Use from_pretrained for a folder or a Hub id."
        )
    check_format(config.get(FORMAT_KEY, 1), f"This {what} config")
    return {key: value for key, value in config.items() if key != "_use_default_values"}


def refuse_unknown(given: Iterable[str], known: Iterable[str], what: str) -> None:
    """diffusers ignores a mistyped keyword; name it instead."""
    names = sorted(known)
    for key in given:
        if key not in names and not key.startswith("_"):
            close = [n for n in names if n.endswith(f"_{key}")] or difflib.get_close_matches(key, names, n=1)
            hint = f"Did you mean `{close[0]}`?" if close else f"The options are: {', '.join(names)}."
            raise TypeError(f"{what} has no option `{key}`. {hint}")


def check_choice(name: str, value: object, choices: Iterable[str]) -> None:
    options = list(choices)
    if value not in options:
        raise ValueError(f"Unknown {name} {value!r}. Choose one of: {', '.join(options)}.")


def check_count(name: str, value: Any, least: int = 1) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
