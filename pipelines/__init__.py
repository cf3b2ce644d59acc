"""The allocator as an Apache Beam pipeline, with Kafka in and out, and the command."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from pipelines.transforms.allocate import Allocate

__all__ = ["Allocate"]


def __getattr__(name: str) -> Any:
    """Import Beam on first use, so that the command starts without it."""
    if name != "Allocate":
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from pipelines.transforms.allocate import Allocate

    return Allocate
