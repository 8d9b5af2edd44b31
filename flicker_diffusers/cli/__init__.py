"""The `flicker-diffusers` command. Each subcommand is a module that parses, calls and prints."""

import importlib
import logging
import os
import sys
import warnings
from collections.abc import Sequence

from .._format import __version__

__all__ = ["main"]

_COMMANDS = {
    "sample": "Generate a grid of images.",
    "train": "Train or fine-tune a model.",
    "distill": "Distil a model into one, two or four network calls.",
    "spectrum": "Measure a data set's spectrum and recommend eta.",
    "analyze": "Test the paper's linear theory on trained models.",
    "calibrate": "Fit a few-step sampler and save it with the model.",
    "evaluate": "Score a model against real images.",
    "compare": "Compare models, samplers and step counts.",
}
_USAGE = "\n".join(
    [
        "usage: flicker-diffusers COMMAND [OPTIONS]\n",
        *(f"  {name:<11}{summary}" for name, summary in _COMMANDS.items()),
        "\nRun `flicker-diffusers COMMAND --help` for a command's options.",
    ]
)


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()


def main(argv: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit status. Set FLICKER_DEBUG=1 to see tracebacks."""
    command, *arguments = list(sys.argv[1:] if argv is None else argv) or ["--help"]
    if command in ("-h", "--help", "--version"):
        print(__version__ if command == "--version" else _USAGE)
        return 0
    if command not in _COMMANDS:
        print(f"error: unknown command {command!r}.\n{_USAGE}", file=sys.stderr)
        return 2
    logger, handler = logging.getLogger("flicker_diffusers"), logging.StreamHandler()
    handler.setFormatter(_Formatter())
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: logger.warning("%s", message)
            return importlib.import_module(f"._{command}", __name__).run(arguments) or 0
    except (ValueError, TypeError, OSError, FloatingPointError, ImportError) as error:
        if os.environ.get("FLICKER_DEBUG"):
            raise
        print(f"error: {error}", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
    finally:
        logger.removeHandler(handler)
