"""Measure how cost grows with pools, periods, options and resources. Run it with `python -m benchmarks.growth`."""

from importlib import import_module


def rows_of(measure: str, quick: bool) -> list[tuple[str, str, str]]:
    """Run one measure. A spawned process can find this function here, and could not in `__main__`."""
    return list(import_module(f"{__name__}.{measure.replace('-', '_')}").rows(quick))
