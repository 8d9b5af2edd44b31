"""Pictures of samples: tiles, grids, and their files.

The module `plotting`, which loads matplotlib, has the figures.
"""

from ._pictures import arrange, frames, grid, save_animation, save_picture, tile

__all__ = ["arrange", "frames", "grid", "save_animation", "save_picture", "tile"]
