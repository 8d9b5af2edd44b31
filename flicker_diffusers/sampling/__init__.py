"""Private parts of the pipeline: the guided network, and one adapter for each kind of sampler."""

__all__: list[str] = []
