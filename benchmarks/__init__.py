"""Speed and memory beside peers. Run one from the repository's root: python -m benchmarks.NAME."""
