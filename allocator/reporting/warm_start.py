"""Read an earlier run's prices, for a new run to start from."""

from collections.abc import Collection

from allocator.errors import InputError
from allocator.formats.files import Files
from allocator.reporting.summary import read_summary


def read_prices(folder: str, pools: Collection[str], files: Files) -> dict[str, dict[str, float]]:
    """Return the prices by pool and resource, for those of `pools` that the earlier run had."""
    earlier = read_summary(folder, files)["pools"]
    if not earlier.keys() & set(pools):
        raise InputError(f"{folder}: that run had none of these pools. Name a run of the same pools, or start cold.")
    return {
        name: {resource: entry["price"] or 0.0 for resource, entry in earlier[name]["resources"].items()}
        for name in pools
        if name in earlier
    }
