"""Private parts of the pipeline: the guided network, and the samplers. A sampler is made for one call."""

__all__: list[str] = []
