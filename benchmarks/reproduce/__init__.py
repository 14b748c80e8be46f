"""The paper's experiments: `python -m benchmarks.reproduce --size smoke|cpu|paper`."""
