"""How the schedulers are saved.

diffusers loads a component of another package from a repo id only if a module of that name lies beside its config.
But once that module is there, a load from the folder needs `trust_remote_code=True` too. So a plain swap gets the
module only on its way to the Hub, and its folder loads as any other.
"""

import inspect
from pathlib import Path
from typing import Any

from diffusers import DiffusionPipeline

from .._io import StrPath, write_text
from .._io.configs import AtomicConfig
from ..solvers import FIT_KEY
from ._swap import check_saved, is_colored

_MODULE = "flicker_diffusers.py"


def _pipeline_is_pushing() -> bool:
    """A pipeline does not tell its components why they are saved, so this looks at the calls under way."""
    frame = inspect.currentframe()
    while frame is not None:
        is_pipelines = isinstance(frame.f_locals.get("self"), DiffusionPipeline)
        if is_pipelines and (frame.f_code.co_name == "push_to_hub" or frame.f_locals.get("push_to_hub") is True):
            return True
        frame = frame.f_back
    return False


class SavedScheduler(AtomicConfig):
    """Listed before `SchedulerMixin`."""

    config: Any

    def save_pretrained(
        self, save_directory: StrPath, push_to_hub: bool = False, *, import_module: bool | None = None, **kwargs: Any
    ) -> None:
        """Save the config, atomically.

        Args:
            save_directory: The folder.
            push_to_hub: Also upload it.
            import_module: Also write the one-line module with which a stock pipeline loads this class from a repo id.
                By default a pipeline's `scheduler` folder gets it, except for a plain swap that is not being pushed.
            **kwargs: diffusers' options for the upload.
        """
        module = Path(save_directory, _MODULE)
        if import_module is None:  # in any other folder, it could shadow the package for a script that lies there
            is_needed = is_colored(self.config) or FIT_KEY in self.config or module.exists() or _pipeline_is_pushing()
            import_module = module.parent.name.endswith("scheduler") and is_needed
        if import_module and not module.parent.is_file():
            write_text(module, f"from flicker_diffusers import {type(self).__name__}  # noqa: F401\n")
        super().save_pretrained(str(save_directory), push_to_hub, **kwargs)  # type: ignore[misc]

    @classmethod
    def _check_file(cls, config: dict[str, Any], file: StrPath) -> None:
        check_saved(config, cls, file)
