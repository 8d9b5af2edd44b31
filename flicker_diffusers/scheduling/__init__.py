"""Private parts of the scheduler: timestep grids, the swap from stock configs, and step arithmetic."""

__all__: list[str] = []
