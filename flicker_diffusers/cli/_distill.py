"""`flicker-diffusers distill`."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from tyro.conf import Positional

from ..training import DistillationSettings, distill
from ._common import parse
from ._train import exit_status


@dataclass(frozen=True, kw_only=True)
class Options(DistillationSettings):
    """Distil a model into a student that makes an image in one, two or four network calls."""

    model: Positional[str] = field()
    """The teacher: a folder, a Hub id, or `bundled`."""


def run(arguments: Sequence[str]) -> int:
    return exit_status(distill(parse(Options, "distill", arguments)))
