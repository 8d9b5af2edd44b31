"""Label values of any kind, as whole numbers or names."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..records import DecisionError, Label, Notes

# As spreadsheets, pandas and databases write a missing value.
_MISSING = re.compile(r"nan|n/a|null|<na>|\\n|#(n/a|nv|value!|ref!|div/0!|name\?|num!|null!)", re.IGNORECASE)
_PERHAPS_MISSING = ("NA", "None", "-", "?")


def is_missing(value: Any) -> bool:
    return isinstance(value, str) and bool(_MISSING.fullmatch(value.strip()))


def as_label(value: Any) -> Label:
    """None for a missing value. 3.0 is the class 3, and True is the class "True"."""
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, list | tuple | dict):
        return _from_sequence(value)
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return None
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, int) and not isinstance(value, bool):
        return value
    return unicodedata.normalize("NFC", str(value)).strip() or None


def _from_sequence(values: Any) -> Label:
    if not isinstance(values, dict) and len(values) < 2:
        return as_label(values[0]) if values else None
    if not isinstance(values, dict) and values.count(1) == 1 and values.count(0) == len(values) - 1:
        return values.index(1)  # one-hot
    raise DecisionError(
        f"A label holds several values, {values!r:.60}. Name a --label_column with one class an image."
    )


def from_text(text: str) -> Label:
    """A cell of a text file, where 3 and 3.0 are numbers, but 03 and NA are names."""
    number = re.fullmatch(r"(-?[1-9]\d*|0)([.,]0{1,2})?", text.strip(), re.ASCII)
    return int(number[1]) if number else as_label(text)


def class_names_of(keys: list[int | str], known: Sequence[str] | None, notes: Notes) -> tuple[list[str], list[int]]:
    """The class names, and the class of each label; −1 where a label means that there is none."""
    numbers = [key for key in keys if isinstance(key, int)]
    if known is not None and len(numbers) == len(keys) and all(number < len(known) for number in numbers):
        indices = [max(number, -1) for number in numbers]
        return (list(known) if max(indices, default=-1) >= 0 else []), indices
    is_signed = set(numbers) == {-1, 1} or min(numbers, default=0) < -1
    missing: set[int | str] = {-1} if -1 in numbers and not is_signed else set()
    if missing:
        notes.add("The label -1 is read as no label. If it is a class, rename it, or name another --label_column.")
    # Numbers sort by value, before any names. Of names that look alike, the shortest stands for all.
    spelling = {_as_seen(key): key for key in sorted(keys, key=lambda key: (len(str(key)), str(key)), reverse=True)}
    ordered = sorted(set(spelling.values()) - missing, key=lambda key: (isinstance(key, str), key))
    rank = {_as_seen(key): index for index, key in enumerate(ordered)}
    names = list(map(str, ordered))
    _note_doubts(names, notes)
    return names, [rank.get(_as_seen(key), -1) for key in keys]


def _as_seen(label: int | str) -> str:
    """Without the characters that take no room, and with one kind of space."""
    visible = "".join(letter for letter in str(label) if unicodedata.category(letter) != "Cf")
    return " ".join(visible.split())


def _note_doubts(names: list[str], notes: Notes) -> None:
    folded = Counter(unicodedata.normalize("NFKC", name).casefold() for name in names)
    for name in names:
        if len(name) > 1 and folded[unicodedata.normalize("NFKC", name).casefold()] > 1:
            notes.add("These classes differ only in case or width: {}. If they are one, spell them alike.", name)
        if name in _PERHAPS_MISSING:
            notes.add("These are read as classes: {}. If they stand for no label, leave those cells empty.", name)
