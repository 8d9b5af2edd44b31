"""Load the parts of a pipeline from a folder or the Hub. Classes come from installed packages only."""

from pathlib import Path
from typing import Any

import diffusers

from .._format import FORMAT_KEY, check_format
from .._io import StrPath, read_json
from .._io.configs import solver_from_config
from .._validation import check_edited, refuse_unknown
from ..integration import Handover
from ..scheduler import (
    FlickerDDPMScheduler,
    FlickerFlowMatchScheduler,
    FlickerSolverScheduler,
    TrainedOn,
    check_saved,
    is_colored,
    is_flow,
)
from ._bundled import find_bundled
from ._from_checkpoint import STATE, checkpoint_scheduler, load_checkpoint
from ._layout import INDEX, PACKAGE
from ._network_loading import load_network
from ._parts import OF_THE_WEIGHTS, warn_of_dropped
from ._repository import Repository

_HUB_OPTIONS = ("revision", "token", "cache_dir", "local_files_only", "force_download")
_MODEL_OPTIONS = (
    *("torch_dtype", "dtype", "variant", "use_safetensors", "low_cpu_mem_usage", "device_map", "max_memory"),
    *("offload_folder", "offload_state_dict", "disable_mmap", "proxies"),
)
_EXTRAS = ("id2label", "data_info", *OF_THE_WEIGHTS)
_OTHER_OPTIONS = ("unet", "scheduler", "subfolder", "trust_remote_code")


def load_scheduler(index: dict[str, Any], path: Path) -> Any:
    library, name = index["scheduler"]
    config = read_json(path)
    if (library, name) == (PACKAGE, FlickerSolverScheduler.__name__):
        check_saved(config, FlickerSolverScheduler, path)
        return FlickerSolverScheduler.from_config(config)
    if library == PACKAGE or FORMAT_KEY not in index:
        cls = FlickerFlowMatchScheduler if is_flow(config) else FlickerDDPMScheduler
        check_saved(config, cls, path)
        return cls.from_config(config)
    found = getattr(diffusers, str(name), None) if library == "diffusers" else None
    if not (isinstance(found, type) and issubclass(found, diffusers.SchedulerMixin)):
        raise ValueError(
            f"{library}.{name} is not a diffusers SchedulerMixin. Load that scheduler yourself and pass it as "
            "`scheduler=`."
        )
    check_saved(config, found, path)
    return solver_from_config(found, config)


def _index(repository: Repository, pipeline_class: type) -> dict[str, Any]:
    index = repository.json(INDEX)
    name = repository.name
    if index is None:
        where = "has no" if repository.is_local else "is not a folder, and the Hub or its cache gave no"
        raise FileNotFoundError(f"{name} {where} {INDEX}. Name the folder or repo that a pipeline was saved to.")
    check_format(index.get(FORMAT_KEY, 1), f"The pipeline {name}")
    components = {
        key for key, value in index.items() if isinstance(value, list) and key[0] != "_" and key not in _EXTRAS
    }
    if components != {"unet", "scheduler"}:
        raise ValueError(
            f"{name} has the components {', '.join(sorted(components))}, but FlickerDDPMPipeline takes a unet and a "
            "scheduler. Load it with DiffusionPipeline, and swap in FlickerDDPMScheduler.from_config(...)."
        )
    check_edited(
        {key: value for key, value in index.items() if key not in components}, pipeline_class, f"{name}/{INDEX}"
    )
    return index


def _open(name: StrPath, subfolder: str, options: dict[str, Any]) -> Repository:
    """A folder that exists goes before the bundled model of the same name."""
    if not Path(name).exists():
        name = find_bundled(str(name)) or name
    return Repository(name, subfolder, options)


def _is_checkpoint(repository: Repository) -> bool:
    return repository.is_local and repository.path(INDEX) is None and repository.path(STATE) is not None


def load_parts(
    name: StrPath, options: dict[str, Any], pipeline_class: type
) -> tuple[dict[str, Any], TrainedOn | None]:
    """The pipeline's arguments, and the process of its weights unless they were replaced."""
    refuse_unknown(options, (*_HUB_OPTIONS, *_MODEL_OPTIONS, *_EXTRAS, *_OTHER_OPTIONS), "from_pretrained")

    def given(*keys: str) -> dict[str, Any]:
        return {key: options[key] for key in keys if options.get(key) is not None}

    repository = _open(name, options.get("subfolder") or "", given(*_HUB_OPTIONS))
    if _is_checkpoint(repository):
        parts = load_checkpoint(
            Path(repository.name, repository.root), options.get("dtype") or options.get("torch_dtype")
        )
        config = parts["scheduler"].config
    else:
        index = _index(repository, pipeline_class)
        path, _ = repository.component("scheduler", diffusers.DDPMScheduler.config_name)
        parts = {key: index.get(key) for key in _EXTRAS}
        config = read_json(path)
        if not given("scheduler"):
            parts["scheduler"] = load_scheduler(index, path)
        if not given("unet"):
            parts["unet"] = load_network(repository, index["unet"], given(*_MODEL_OPTIONS), FORMAT_KEY in index)
    if isinstance(fit := options.get("scheduler"), FlickerSolverScheduler):
        fit.check_handover(Handover(lambda: config, [(parts | given("unet"))["unet"]]))
    if given("unet"):
        warn_of_dropped({key: value for key, value in parts.items() if key not in options})
        return parts | dict.fromkeys(OF_THE_WEIGHTS) | given("unet", "scheduler", *_EXTRAS), None
    return parts | given("scheduler", *_EXTRAS), TrainedOn.of(config)


def load_unet(name: StrPath, token: str | None, cache_dir: str | None) -> Any:
    """The `unet` of any pipeline or checkpoint, or a model that was saved by itself."""
    repository = _open(name, "", {"token": token, "cache_dir": cache_dir})
    if _is_checkpoint(repository):
        return load_checkpoint(Path(repository.name), None)["unet"]
    check_format((repository.json(INDEX) or {}).get(FORMAT_KEY, 1), f"The pipeline {name}")
    return load_network(repository, None, {}, is_ours=False)


def trained_strength(name: StrPath, token: str | None, cache_dir: str | None) -> float | None:
    """The noise strength in a pipeline's or a checkpoint's scheduler. None for white noise, or a model by itself."""
    repository = _open(name, "", {"token": token, "cache_dir": cache_dir})
    if _is_checkpoint(repository):
        config = checkpoint_scheduler(Path(repository.name)).config
    else:
        config = repository.json("scheduler/scheduler_config.json") or {}
    return config.get("noise_strength", 1.0) if is_colored(config) else None
