"""Fuzz everything that reads a user's bytes. Run it with `python -m benchmarks.fuzz`."""
