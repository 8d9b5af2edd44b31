"""Checks of arguments. The command line imports this before it parses, so it needs the standard library alone."""

import difflib
import inspect
import logging
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, TypeVar

T = TypeVar("T")
MAX_NESTING = 32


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


_TYPE_WORDS: dict[type, tuple[str, ...]] = {
    bool: ("bool",),
    int: ("int", "float"),
    float: ("float",),
    str: ("str", "Literal"),
    list: ("list", "tuple", "List", "Tuple", "Sequence"),
    tuple: ("list", "tuple", "List", "Tuple", "Sequence"),
    dict: ("dict", "Dict"),
    type(None): ("None", "NoneType", "Optional"),
}


def _fits(value: Any, annotation: str, default: Any) -> bool:
    """By the words of the annotation, since diffusers' are too loose to take to the letter."""
    outer = re.sub(r"(?i)(list|tuple|sequence|dict)\[[^]]*\]+", r"\1", annotation)
    if isinstance(value, list | tuple) and not all(_fits(item, annotation.replace("[", " "), None) for item in value):
        return False
    if type(value) is type(default) or type(value) not in _TYPE_WORDS or re.search(r"\b(Any|_empty)\b", annotation):
        return True
    return not set(re.findall(r"\w+", outer)).isdisjoint(_TYPE_WORDS[type(value)])


def check_edited(config: Mapping[str, Any], cls: type, file: object, tolerated: Collection[str] = ()) -> None:
    """Check a config file that a person may have edited against the arguments of `cls`.

    A key that is near a real one is a typo, and an error. Any other may be another version's, and gets a warning.
    """
    parameters = inspect.signature(cls).parameters
    for key, value in config.items():
        if key in parameters:
            annotation = str(parameters[key].annotation)
            default = parameters[key].default
            if not _fits(value, annotation, default):
                wanted = re.sub(r"<class '|'>|typing\.|collections\.abc\.", "", annotation)
                raise TypeError(f"`{key}` in {file} is {value!r:.60}, but must be of the type {wanted}.")
        elif not key.startswith("_") and key not in tolerated:
            if close := difflib.get_close_matches(key, parameters, n=1, cutoff=0.8):
                raise ValueError(f"{file} has the unknown key `{key}`. Did you mean `{close[0]}`?")
            logging.getLogger(__name__).warning("%s has the unknown key `%s`, which is ignored.", file, key)


def within_nesting(parse: Callable[[], T], what: object) -> T:
    """What `parse` reads, unless its lists and tables lie deeper than any real file's."""
    too_deep = ValueError(f"{what} is nested more than {MAX_NESTING} levels deep, which is the limit. Flatten it.")
    try:
        result = parse()
    except RecursionError:
        raise too_deep from None
    level: list[Any] = [result]
    for _ in range(MAX_NESTING + 1):
        holders = [
            value.values() if isinstance(value, dict) else value for value in level if isinstance(value, dict | list)
        ]
        if not holders:
            return result
        level = [value for holder in holders for value in holder]
    raise too_deep


def counted(count: int, noun: str) -> str:
    """For messages: "1 step", "2 steps"."""
    return f"{count} {noun}" if count == 1 else f"{count} {noun}s"


def first_of(names: Sequence[str], limit: int) -> str:
    """For messages: a list of at most `limit` names."""
    shown = ", ".join(names[:limit])
    return f"{shown}, ..." if len(names) > limit else shown
