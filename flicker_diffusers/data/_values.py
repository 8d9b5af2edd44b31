"""Which stored values become −1 and 1: given, measured, or guessed from the usual scales."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .records import DecisionError, Notes

_KEPT_VALUES = 2**21
_OUTLIER_SHARE = 0.004  # at either end
_OVERSHOOT = 0.05  # of a scale, as resampling and noise leave it
_FAR = 3  # beyond the other values by this many times their spread
_DARKEST_BYTE = 32
_FLOAT_SCALES = ((0, 1), (-1, 1), (0, 255))
_INTEGER_SCALES = tuple((0, 2**bits - 1) for bits in (1, 8, 10, 12, 14, 16))
_FLAG = "--value_range LOW HIGH, or --value_range auto"


@dataclass(frozen=True)
class ValueRange:
    """One pair for all channels, or one for each."""

    low: tuple[float, ...]
    high: tuple[float, ...]

    @classmethod
    def of(cls, numbers: Any) -> "ValueRange":
        try:
            values = np.array(
                numbers.replace(",", " ").split() if isinstance(numbers, str) else numbers, float
            ).ravel()
        except (TypeError, ValueError):
            values = np.empty(0)
        low = values[::2]
        high = values[1::2]
        if not len(low) or len(low) != len(high) or not (np.isfinite(values).all() and (low < high).all()):
            raise ValueError(
                f"--value_range {numbers} is not usable. Give a low and a higher number, such a pair for each "
                "channel, "
                "or `auto`."
            )
        return cls(tuple(low.tolist()), tuple(high.tolist()))

    def numbers(self) -> tuple[float, ...]:
        return tuple(number for pair in zip(self.low, self.high, strict=True) for number in pair)

    def __str__(self) -> str:
        return ", ".join(f"{low:g} to {high:g}" for low, high in zip(self.low, self.high, strict=True))

    def quantize(self, values: np.ndarray) -> np.ndarray:
        """As uint8 or uint16, whose whole scale is this range."""
        if values.dtype.kind == "u" and values.itemsize <= 2 and self.numbers() == (0, 256**values.itemsize - 1):
            return values.astype(f"u{values.itemsize}", copy=False)
        if len(self.low) not in (1, values.shape[-1]):
            raise DecisionError(
                f"--value_range has {len(self.low)} pairs for {values.shape[-1]} channels. Give one, or one each."
            )
        low = np.array(self.low)
        high = np.array(self.high)
        return np.rint((values.astype(float).clip(low, high) - low) * 65535 / (high - low)).astype("u2")


BYTES = ValueRange((0.0,), (255.0,))


class Survey:
    """The extremes of each channel, and a random sample of bounded size to tell outliers by."""

    def __init__(self) -> None:
        self.low = np.array(np.inf)
        self.high = np.array(-np.inf)
        self._rows: list[np.ndarray] = []
        self._size = 0
        self._share = 1.0
        self._rng = np.random.default_rng(0)

    def add(self, values: np.ndarray) -> None:
        rows = values.reshape(-1, values.shape[-1])
        self.low = np.minimum(self.low, rows.min(0))
        self.high = np.maximum(self.high, rows.max(0))
        if self._share < 1:
            rows = rows[self._rng.integers(len(rows), size=self._rng.binomial(len(rows), self._share))]
        self._rows.append(rows.astype(float))
        self._size += rows.size
        while self._size > _KEPT_VALUES:
            kept = self.sample()
            self._rows = [kept[self._rng.random(len(kept)) < 0.5]]
            self._size = self._rows[0].size
            self._share = self._share / 2

    def sample(self) -> np.ndarray:
        return np.concatenate(self._rows)


def _usual(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The range of all but a few values, unless those few are the only content."""
    bottom, top = np.quantile(values, [_OUTLIER_SHARE, 1 - _OUTLIER_SHARE], method="nearest")
    return (float(bottom), float(top)) if bottom < top else (low, high)


def _without_strays(values: np.ndarray, low: float, high: float) -> tuple[float, float]:
    """The extremes, unless they lie far from everything else, as a fill value or a hot pixel does."""
    bottom, top = _usual(values, low, high)
    fences = bottom - _FAR * (top - bottom), top + _FAR * (top - bottom)
    inside = values[(values >= fences[0]) & (values <= fences[1])]
    return (low if low >= fences[0] else float(inside.min()), high if high <= fences[1] else float(inside.max()))


def _extremes(surveys: Sequence[Survey]) -> tuple[float, float]:
    return min(float(survey.low.min()) for survey in surveys), max(float(survey.high.max()) for survey in surveys)


def measured(surveys: Sequence[Survey], notes: Notes) -> ValueRange:
    """Channels get ranges of their own where one of them would fill less than half of a shared one."""
    channels = []
    for survey in surveys:
        columns = zip(survey.sample().T, survey.low.tolist(), survey.high.tolist(), strict=True)
        channels += [_without_strays(*column) for column in columns]
    low, high = np.array(channels).T
    is_shared = len({survey.low.size for survey in surveys}) > 1 or (high - low).min() >= (high.max() - low.min()) / 2
    count = 1 if is_shared else surveys[0].low.size
    low = low.reshape(-1, count).min(0)
    high = high.reshape(-1, count).max(0)
    result = ValueRange(tuple(low.tolist()), tuple(np.where(high > low, high, low + 1).tolist()))
    check_fit(result, surveys, notes)
    return result


def check_fit(value_range: ValueRange, surveys: Sequence[Survey], notes: Notes) -> None:
    for survey in surveys:
        if len(value_range.low) not in (1, survey.low.size):
            continue
        slack = 1e-3 * np.subtract(value_range.high, value_range.low)
        if (survey.low < value_range.low - slack).any() or (survey.high > value_range.high + slack).any():
            low, high = _extremes(surveys)
            notes.add(f"The values run from {low:g} to {high:g}. Those outside {value_range} are clipped; "
                      "--value_range LOW HIGH chooses another range.")  # fmt: skip


def _fitting_scale(scales: Sequence[tuple[int, int]], low: float, high: float, slack: float) -> tuple[int, int] | None:
    return next(((a, b) for a, b in scales if a - slack * (b - a) <= low and high <= b + slack * (b - a)), None)


def _float_scale(usual: tuple[float, float], low: float, high: float, name: str) -> tuple[int, int]:
    scale = _fitting_scale(_FLOAT_SCALES[:2], *usual, _OVERSHOOT)
    # Floats a little above 1 are more likely standardised than nearly black on a scale of 255.
    if scale is None and usual[1] >= 8 and usual[0] >= -_OVERSHOOT * min(255, usual[1]):
        scale = _fitting_scale(_FLOAT_SCALES[2:], *usual, _OVERSHOOT if usual[0] < 128 else 0)
    if scale is None:
        raise DecisionError(
            f"The values in {name} run from {low:g} to {high:g}, which is no usual scale. Pass {_FLAG}."
        )
    return scale


def guessed(dtype: np.dtype, surveys: Sequence[Survey], name: str, notes: Notes) -> ValueRange:
    """The usual scale that the values of one type fit. Anything but a plain fit is announced."""
    low, high = _extremes(surveys)
    usual = _usual(np.concatenate([survey.sample().ravel() for survey in surveys]), low, high)
    scale: tuple[float, float] | None
    if dtype.kind == "f":
        scale = _float_scale(usual, low, high, name)
    elif dtype.kind == "i" and low < 0 and dtype.itemsize <= 2 and high - low > 256**dtype.itemsize * 0.9:
        scale = float(np.iinfo(dtype).min), float(np.iinfo(dtype).max)
    else:
        scales = _INTEGER_SCALES[1:] if high > 1 else _INTEGER_SCALES
        scale = _fitting_scale(scales, *usual, 0)
    result = measured(surveys, notes) if scale is None else ValueRange((float(scale[0]),), (float(scale[1]),))
    fills_scale = scale is not None and high - low > 0.6 * (scale[1] - scale[0])
    is_own_scale = dtype.kind == "b" or (dtype.kind == "u" and scale == (0, 256**dtype.itemsize - 1))
    is_usual = dtype.kind == "f" or (dtype.kind == "i" and scale == (0, 255))
    if not (is_own_scale or (is_usual and fills_scale)):
        notes.add(f"The {dtype.name} values run from {low:g} to {high:g}, and are read on a scale of {result}. "
                  f"If that is wrong, pass {_FLAG}.")  # fmt: skip
    check_fit(result, surveys, notes)
    return result


def guessed_for_bytes(highest: int, notes: Notes) -> ValueRange:
    """8-bit values are pictures, unless they are all 0 or 1."""
    if highest == 1:
        notes.add(
            f"All values are 0 or 1, so they are read as masks, with 1 for white. If that is wrong, pass {_FLAG}."
        )
        return ValueRange((0.0,), (1.0,))
    if highest < _DARKEST_BYTE:
        notes.add(f"No value is above {highest} of 255, so the images are nearly black. For masks, pass {_FLAG}.")
    return BYTES
