"""Private parts of the pipeline: starting from an image, filling a hole in one, and inverting one."""

__all__: list[str] = []
