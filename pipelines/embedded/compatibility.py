"""Check that a checkpoint belongs to the stream that was asked for."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from allocator.contracts.pool import binding_table
from allocator.errors import InputError, shown
from allocator.state.pool_snapshot import read_snapshot
from pipelines.embedded.state_folder import Checkpoint
from pipelines.kafka.stream_config import StreamConfig


def resumed_config(config: StreamConfig, checkpoint: Checkpoint) -> StreamConfig:
    """Return the job with the stored pools, whose resources are in their state's order. The job may add a pool."""
    progress = checkpoint.progress
    if (progress.group, progress.topic) != (config.group, config.input):
        raise InputError(
            f"{config.state}: this is the state of --group {progress.group} with --input {progress.topic}. "
            "Pass those, or give this stream its own --state."
        )
    try:
        stored = {name: read_snapshot(snapshot).pool for name, snapshot in checkpoint.snapshots.items()}
    except InputError as error:
        raise InputError(f"{config.state}: {error}") from None
    before = {name: binding_table(pool) for name, pool in stored.items()}
    now = {name: binding_table(pool) for name, pool in config.pools.items() if name in stored}
    if before != now:
        raise InputError(
            f"The contracts are not those that {config.state} began with: {_difference('pools', before, now)}. "
            "Put them back, and change a running pool's terms by sending an `amend` or `channels` record. "
            "To count from zero instead, use a new --state and a new --group."
        )
    return replace(config, pools={**config.pools, **stored})


def _difference(path: str, before: Any, now: Any) -> str:
    if isinstance(before, Mapping) and isinstance(now, Mapping):
        key = next(key for key in [*before, *now] if before.get(key) != now.get(key))
        return _difference(f"{path}.{key}", before.get(key), now.get(key))
    if before is None or now is None:
        return f"{path} was {'added' if before is None else 'removed'}"
    return f"{path} was {_as_written(before)} and is now {_as_written(now)}"


def _as_written(value: object) -> str:
    return shown(value).removesuffix(".0")
