"""Measure how cost grows with pools, periods, options and resources. Run it with `python -m benchmarks.growth`."""
