"""The data that goes with a trained model: by default what it was trained on, and always in its units."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from ..data import DataSettings
from ..data.locations import DEAD_LEAVES
from ..sampling import SavedFacts
from .config_file import recorded_data_options

logger = logging.getLogger(__name__)

Settings = TypeVar("Settings", bound=DataSettings)


def _same_place(recorded: dict[str, Any], settings: DataSettings) -> bool:
    name = recorded.get("dataset_name") or recorded.get("train_data_dir")
    return bool(name) and Path(str(name)).resolve() == Path(settings.source).resolve()


def with_model_data(settings: Settings, name: str | None, facts: SavedFacts) -> Settings:
    """`settings`, with the data options that were not given taken from the record of the model `name`."""
    recorded = recorded_data_options(name) if name else {}
    info = facts.training_info or {}
    if settings.dataset_name or settings.train_data_dir:
        recorded = recorded if _same_place(recorded, settings) else {}
        recorded = {key: value for key, value in recorded.items() if key not in ("dataset_name", "train_data_dir")}
    else:
        if not (recorded.get("dataset_name") or recorded.get("train_data_dir")):
            recorded["dataset_name"] = DEAD_LEAVES if info.get("dataset") == DEAD_LEAVES else info.get("hub_dataset")
        source = recorded.get("dataset_name") or recorded.get("train_data_dir")
        if source is None:
            was = f" It was trained on `{info['dataset']}`." if "dataset" in info else ""
            raise ValueError(
                f"This model does not say where its data is.{was} Pass --dataset_name or --train_data_dir."
            )
        logger.info("Using the data that the model was trained on: %s. --dataset_name names another.", source)
    units = facts.units
    defaults = DataSettings().data_options()
    if not units.is_usual:
        recorded["value_range"] = units.value_range
    if units.sample_rate:
        recorded["sample_rate"] = units.sample_rate
    return replace(
        settings, **{key: value for key, value in recorded.items() if getattr(settings, key) == defaults[key]}
    )
