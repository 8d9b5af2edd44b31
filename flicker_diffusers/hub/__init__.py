"""Private parts of the pipeline: the saved layout, loading, the model card and uploads."""

__all__: list[str] = []
