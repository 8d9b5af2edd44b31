"""Everything that knows a stock pipeline's habits: its arguments, its networks, and the layout of its latents.

`Driver` makes any pipeline evaluate its network on states of our choice, through its own call. The modules
`colored` and `modular` make a pipeline right for colored weights.
"""

from ._calls import Call
from ._driver import Driver, Script
from ._habits import source_config
from ._probe import not_from_noise

__all__ = ["Call", "Driver", "Script", "not_from_noise", "source_config"]
