"""Declare and read the arguments that commands share: the logs, the contracts, the policy and a warm start."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

from allocator.contracts.policy_names import BUILT_IN, check_policy_name
from allocator.contracts.pool import Pool
from allocator.formats.files import AnyFiles, Files
from allocator.formats.remote_contracts import local_contracts


class Logs(NamedTuple):
    """The logs of a call have these paths, this total size in bytes, and are opened through `files`."""

    paths: list[str]
    size: int
    files: Files


def add_pools_argument(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--pools", required=True, metavar="FILE", help="the contracts, in TOML")


def add_logs_argument(parser: argparse.ArgumentParser, nargs: str = "+") -> None:
    parser.add_argument(
        "logs", nargs=nargs, metavar="LOG", help="JSON Lines, CSV or Parquet; a glob; s3:// or gs://; - for a pipe"
    )


def add_deciding_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--policy", metavar="NAME", help=f"in place of each pool's own: {', '.join(BUILT_IN)}")
    parser.add_argument("--warm-start", metavar="DIR", help="begin with the prices of an earlier run or stream")
    parser.add_argument("--explain", action="store_true", help="add each option's score to the assignments")


def pools_of(path: str, policy: str | None = None) -> dict[str, Pool]:
    """Load the contracts from a path or URL. A `policy` replaces each pool's own."""
    from allocator.contracts.loading import load_pools

    with local_contracts(path) as local:
        pools = load_pools(local)
    if policy is None:
        return pools
    check_policy_name(policy)
    return {name: replace(pool, policy=policy) for name, pool in pools.items()}


@contextmanager
def opened_logs(patterns: list[str]) -> Iterator[Logs]:
    """Find the logs that were named, and copy any pipe to a temporary file so that it can be read again."""
    from allocator.formats.logs import find_logs, spooled

    with spooled(patterns) as paths:
        found = find_logs(paths, files := AnyFiles())
        yield Logs([path for path, _ in found], sum(size for _, size in found), files)
