"""Where a model is, and how it is laid out there: bundled, in a folder, in a checkpoint, or in a repo.

`load_parts` reads a pipeline's parts, `staged` saves them, and `push` uploads them with a model card. Names are
imported on first use, so that the command line can call `locate_model` before torch is loaded.
"""

from typing import TYPE_CHECKING

from .. import _lazy

if TYPE_CHECKING:
    from ._bundled import BUNDLED, DEFAULT_NAME, bundled_folder, find_bundled, resolve_model
    from ._card import CARD, GRID, write_card
    from ._from_checkpoint import STATE, describe_for_checkpoint
    from ._layout import INDEX, PIPELINE_MODULE, staged
    from ._loading import holds_colored_weights, load_parts, load_unet
    from ._locations import check_name, locate_model
    from ._network_loading import network_class
    from ._parts import OF_THE_WEIGHTS, check_part, warn_of_dropped
    from ._pushing import Upload, check_destination, push
    from ._stock import is_own_model, load_stock, save_stock

__all__ = [
    "BUNDLED",
    "CARD",
    "DEFAULT_NAME",
    "GRID",
    "INDEX",
    "OF_THE_WEIGHTS",
    "PIPELINE_MODULE",
    "STATE",
    "Upload",
    "bundled_folder",
    "check_destination",
    "check_name",
    "check_part",
    "describe_for_checkpoint",
    "find_bundled",
    "holds_colored_weights",
    "is_own_model",
    "load_parts",
    "load_stock",
    "load_unet",
    "locate_model",
    "network_class",
    "push",
    "resolve_model",
    "save_stock",
    "staged",
    "warn_of_dropped",
    "write_card",
]

_HOMES = {
    "BUNDLED": "._bundled",
    "CARD": "._card",
    "DEFAULT_NAME": "._bundled",
    "GRID": "._card",
    "INDEX": "._layout",
    "OF_THE_WEIGHTS": "._parts",
    "PIPELINE_MODULE": "._layout",
    "STATE": "._from_checkpoint",
    "Upload": "._pushing",
    "bundled_folder": "._bundled",
    "check_destination": "._pushing",
    "check_name": "._locations",
    "check_part": "._parts",
    "describe_for_checkpoint": "._from_checkpoint",
    "find_bundled": "._bundled",
    "holds_colored_weights": "._loading",
    "is_own_model": "._stock",
    "load_parts": "._loading",
    "load_stock": "._stock",
    "load_unet": "._loading",
    "locate_model": "._locations",
    "network_class": "._network_loading",
    "push": "._pushing",
    "resolve_model": "._bundled",
    "save_stock": "._stock",
    "staged": "._layout",
    "warn_of_dropped": "._parts",
    "write_card": "._card",
}
__getattr__, __dir__ = _lazy.exports(__name__, _HOMES)
