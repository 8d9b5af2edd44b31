"""`flicker-diffusers distill`."""

from ..training import distill
from ._options import DistillOptions as Options
from ._train import exit_status


def run(options: Options) -> int:
    return exit_status(distill(options))
