"""The optimisers for minibatches."""

__all__: list[str] = []
