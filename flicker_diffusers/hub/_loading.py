"""Load the parts of a pipeline from a folder or the Hub. Classes come from installed packages only."""

import os
from pathlib import Path, PurePosixPath
from typing import Any

import diffusers
from huggingface_hub import hf_hub_download
from huggingface_hub.errors import EntryNotFoundError, HfHubHTTPError, HFValidationError

from .._config import refuse_unknown
from .._files import StrPath, read_json
from .._format import FORMAT_KEY, check_format
from ..sampling._solver_grids import solver_from_config
from ..scheduler import FlickerDDPMScheduler, FlickerFlowMatchScheduler
from ..scheduler._swap import TrainedOn, is_flow
from ._layout import INDEX, PACKAGE

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")
_MODEL_OPTIONS = (
    *("torch_dtype", "dtype", "variant", "use_safetensors", "low_cpu_mem_usage", "device_map", "max_memory"),
    *("offload_folder", "offload_state_dict", "disable_mmap", "proxies"),
)
_EXTRAS = ("id2label", "calibrations", "training_info", "distillation")
_OTHER_OPTIONS = ("unet", "scheduler", "subfolder", "trust_remote_code")


class _Repository:
    """A local folder or a Hub repo, pinned to one commit by its first download."""

    def __init__(self, name: StrPath, subfolder: str, options: dict[str, Any]) -> None:
        self.name, self.root, self.options = os.path.expanduser(name), PurePosixPath(subfolder), options

    def json(self, *parts: str) -> dict[str, Any] | None:
        relative = self.root.joinpath(*parts)
        if os.path.isdir(self.name):
            path = Path(self.name, relative)
            return read_json(path) if path.is_file() else None
        try:
            path = Path(hf_hub_download(self.name, str(relative), **self.options))
        except EntryNotFoundError:
            return None
        except HFValidationError as error:
            raise FileNotFoundError(f"{self.name} is neither a folder nor a Hub id. Check the path.") from error
        except HfHubHTTPError as error:
            raise OSError(
                f"{self.name} is not a folder, and the Hub did not serve it ({type(error).__name__}). Check the "
                "name and the revision, and pass a token for a private repo."
            ) from error
        self.options["revision"] = path.parents[len(relative.parts) - 1].name
        return read_json(path)

    def component(self, name: str, file: str) -> tuple[dict[str, Any], str]:
        """A component's config and its folder. The first DDPM repos keep everything at the top."""
        for folder in (name, ""):
            if (config := self.json(folder, file)) is not None:
                return config, "/".join((self.root / folder).parts)
        raise FileNotFoundError(f"{self.name} lacks {name}/{file}. Save or download the pipeline again.")


def _stock_class(entry: Any, base: type, repository: _Repository) -> Any:
    library, name = entry
    found = getattr(diffusers, str(name), None) if library == "diffusers" else None
    if not (isinstance(found, type) and issubclass(found, base)):
        raise ValueError(
            f"{repository.name} uses {library}.{name}, which is not a diffusers {base.__name__}. Load that "
            "component yourself and pass it as `unet=` or `scheduler=`."
        )
    return found


def _scheduler(index: dict[str, Any], config: dict[str, Any], repository: _Repository) -> Any:
    if index["scheduler"][0] == PACKAGE or FORMAT_KEY not in index:
        return (FlickerFlowMatchScheduler if is_flow(config) else FlickerDDPMScheduler).from_config(config)
    return solver_from_config(_stock_class(index["scheduler"], diffusers.SchedulerMixin, repository), config)


def load(name: StrPath, options: dict[str, Any]) -> tuple[dict[str, Any], TrainedOn | None]:
    """The pipeline's arguments, and the process of its weights unless they were replaced."""
    refuse_unknown(options, (*_HUB_OPTIONS, *_MODEL_OPTIONS, *_EXTRAS, *_OTHER_OPTIONS), "from_pretrained")

    def given(keys: tuple[str, ...]) -> dict[str, Any]:
        return {key: options[key] for key in keys if options.get(key) is not None}

    repository = _Repository(name, options.get("subfolder") or "", given(_HUB_OPTIONS))
    index = repository.json(INDEX)
    if index is None:
        where = "has no" if os.path.isdir(repository.name) else "is not a folder, and the Hub or its cache gave no"
        raise FileNotFoundError(f"{name} {where} {INDEX}. Name the folder or repo that a pipeline was saved to.")
    check_format(index.get(FORMAT_KEY, 1), f"The pipeline {name}")
    components = {key for key, value in index.items() if isinstance(value, list) and not key.startswith("_")}
    if components != {"unet", "scheduler"}:
        raise ValueError(
            f"{name} has the components {', '.join(sorted(components))}, but FlickerDDPMPipeline takes a unet and a "
            "scheduler. Load it with DiffusionPipeline, and swap in FlickerDDPMScheduler.from_config(...)."
        )
    config, _ = repository.component("scheduler", diffusers.DDPMScheduler.config_name)
    parts = {key: index.get(key) for key in _EXTRAS}
    parts["scheduler"] = options["scheduler"] if given(("scheduler",)) else _scheduler(index, config, repository)
    if given(("unet",)):
        parts |= {"unet": options["unet"], "calibrations": None, "training_info": None, "distillation": None}
    else:
        model_options = given(_MODEL_OPTIONS)
        for key in ("dtype", "torch_dtype"):
            if isinstance(by_part := model_options.get(key), dict):
                model_options[key] = by_part.get("unet", by_part.get("default"))
        folder = repository.component("unet", "config.json")[1]
        parts["unet"] = _stock_class(index["unet"], diffusers.ModelMixin, repository).from_pretrained(
            repository.name, subfolder=folder or None, **repository.options, **model_options
        )
    return parts | given(_EXTRAS), None if given(("unet",)) else TrainedOn.of(config)


def load_unet(name: StrPath, token: str | None, cache_dir: str | None) -> Any:
    """The `unet` of any pipeline, or a model that was saved by itself."""
    repository = _Repository(name, "", {"token": token, "cache_dir": cache_dir})
    check_format((repository.json(INDEX) or {}).get(FORMAT_KEY, 1), f"The pipeline {name}")
    config, folder = repository.component("unet", "config.json")
    cls = _stock_class(("diffusers", config.get("_class_name")), diffusers.ModelMixin, repository)
    return cls.from_pretrained(repository.name, subfolder=folder or None, **repository.options)
