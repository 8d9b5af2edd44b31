"""The objective of `distill`, `Distilling`, with its frozen teacher."""

from ._objective import GAIN_LIMIT, Distilling

__all__ = ["GAIN_LIMIT", "Distilling"]
