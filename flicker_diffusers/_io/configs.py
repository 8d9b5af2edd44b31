"""Guards around diffusers' config machinery, shared by the generator and the scheduler."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import diffusers
from diffusers.configuration_utils import FrozenDict
from huggingface_hub import create_repo

from .._format import FORMAT_KEY, check_format
from .._validation import check_edited
from ._files import StrPath, read_json, write_text
from ._remote import refuse_public


class AtomicConfig:
    """Listed before `ConfigMixin`, it saves a config atomically, and opens it however an editor saved it."""

    config: Any
    to_json_string: Callable[[], str]

    def _seal(self, format_version: int, **normalized: Any) -> None:
        """Stamp the format version and mark every value as chosen.

        diffusers drops values listed in `_use_default_values` when another class reads the config,
        which would silently give that class its own betas.
        """
        # Saving adds the two names, so without them a config would differ from its own loaded copy.
        stamps = {"_class_name": type(self).__name__, "_diffusers_version": diffusers.__version__}
        values = {**self.config, **stamps, FORMAT_KEY: format_version, **normalized}
        if "_use_default_values" in values:
            values["_use_default_values"] = []
        self._internal_dict = FrozenDict(values)

    def to_json_file(self, json_file_path: StrPath) -> None:
        """Write the config atomically.

        Args:
            json_file_path: The file.
        """
        write_text(json_file_path, self.to_json_string())

    @classmethod
    def _dict_from_json_file(cls, json_file: StrPath, **_: Any) -> dict[str, Any]:
        config = read_json(json_file)
        cls._check_file(config, json_file)
        return config

    @classmethod
    def _check_file(cls, config: dict[str, Any], file: StrPath) -> None:
        check_format(config.get(FORMAT_KEY, 1), str(file))
        check_edited(config, cls, file)

    def push_to_hub(
        self,
        repo_id: str,
        commit_message: str | None = None,
        private: bool | None = None,
        token: str | None = None,
        *more: Any,
        **options: Any,
    ) -> Any:
        """Upload the config, as in diffusers.

        Args:
            repo_id: "owner/name", or a name under your own account.
            commit_message: The commit's title.
            private: Make a new repo private.
            token: By default the one that you logged in with.
            *more: diffusers' further arguments.
            **options: The same, by name.

        Returns:
            The commit's URL.

        Raises:
            PermissionError: `private` was asked of a repo that is already public.
        """
        if private:
            refuse_public(create_repo(repo_id, private=True, token=token, exist_ok=True).repo_id, private, token)
        return super().push_to_hub(repo_id, commit_message, private, token, *more, **options)  # type: ignore[misc]


def init_defaults(cls: type) -> dict[str, Any]:
    return {name: parameter.default for name, parameter in inspect.signature(cls).parameters.items()}


def named_config(part: Any) -> dict[str, Any]:
    """With the name of its class, which a config that was made in memory lacks."""
    return {**part.config, "_class_name": type(part).__name__}


def explicit_config(config: Any, what: str) -> dict[str, Any]:
    """A copy of `config` in which defaults count as chosen values, after checking its version."""
    if not isinstance(config, Mapping):
        raise TypeError(
            f"{what}.from_config needs a config dictionary, such as `pipe.scheduler.config`, but got a "
            f"{type(config).__name__}. Use from_pretrained for a folder or a Hub id."
        )
    check_format(config.get(FORMAT_KEY, 1), f"This {what} config")
    return {key: value for key, value in config.items() if key != "_use_default_values"}


def solver_from_config(cls: type, config: Mapping[str, Any]) -> Any:
    """`cls.from_config`, without diffusers' warning about the noise settings that ride along."""
    options = init_defaults(cls)
    solver = cls(**{key: value for key, value in config.items() if key in options})
    solver.register_to_config(**{key: value for key, value in config.items() if key not in options and key[0] != "_"})
    return solver
