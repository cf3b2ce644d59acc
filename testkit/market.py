"""Pair a pool with its log, which is generated a block at a time so that any length fits in memory."""

from __future__ import annotations

import json
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import pyarrow

from allocator.contracts.loading import load_pools
from allocator.contracts.pool import Pool, pool_table
from allocator.formats.files import LocalFiles
from allocator.formats.logs import decode_chunk, read_logs
from allocator.requests.blocks import Block, Requests, Sources
from allocator.requests.decoding import Decoder
from allocator.requests.times import NO_TIME


@dataclass(frozen=True)
class Market:
    """A pool and its log. Each call of `log()` yields the requests again, with resources as indices into `names`."""

    pool: Pool
    log: Callable[[], Iterator[Requests]]

    @classmethod
    def read(cls, folder: Path) -> Market:
        """Read a folder that holds `requests.jsonl` and a `pools.toml` with one pool."""
        (pool,) = load_pools(folder / "pools.toml").values()
        return cls(pool, read_log(folder / "requests.jsonl", pool).__iter__)

    def held(self) -> Market:
        """Return the same market with its log generated once and kept in memory."""
        return Market(self.pool, list(self.log()).__iter__)

    def with_pool(self, **keys: Any) -> Market:
        return Market(replace(self.pool, **keys), self.log)

    def blocks(self) -> Iterator[Block]:
        """Yield the log as blocks for `Engine.push`, which skips decoding."""
        for requests in self.log():
            yield Block(self.pool.name, requests, {}, Sources.of("market", np.arange(len(requests))), None)

    def tables(self) -> Iterator[pyarrow.Table]:
        """Yield the log as Arrow tables for `decide_many`, with one row for each use."""
        for requests in self.log():
            options, names = requests.options, requests.names.texts.to_arrow()
            option = np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))
            request = np.repeat(np.arange(len(requests)), np.diff(options.first_option))[option]
            yield pyarrow.table(
                {
                    "id": requests.ids.to_arrow().take(request),
                    "channel": pyarrow.DictionaryArray.from_arrays(requests.channel[option], names),
                    "revenue": options.revenue[option],
                    "resource": pyarrow.DictionaryArray.from_arrays(options.resource, names),
                    "amount": options.amount,
                }
            )

    def records(self) -> Iterator[dict[str, Any]]:
        """Yield the log as dicts in the form of JSON Lines records."""
        for requests in self.log():
            names = list(requests.names)
            first_option, revenue, first_use, resource, amount = (column.tolist() for column in requests.options)
            uses = list(zip(map(names.__getitem__, resource), amount, strict=True))
            options = [
                {"channel": names[channel], "revenue": earned, "uses": dict(uses[low:high])}
                for channel, earned, (low, high) in zip(
                    requests.channel.tolist(), revenue, pairwise(first_use), strict=True
                )
            ]
            rows = zip(requests.ids.strings(), requests.time.tolist(), pairwise(first_option), strict=True)
            for name, time, (low, high) in rows:
                when = {} if time == NO_TIME else {"time": f"{np.datetime64(time, 'us')}Z"}
                yield {"id": name, "pool": self.pool.name, **when, "options": options[low:high]}

    def write(self, folder: Path) -> None:
        """Write the folder that `read` reads."""
        folder.mkdir(parents=True, exist_ok=True)
        (folder / "pools.toml").write_text(contracts_text(self.pool), encoding="utf-8")
        self.write_log(folder / "requests.jsonl")

    def write_log(self, path: Path) -> None:
        with path.open("wb") as file:
            file.writelines(msgspec.json.encode(record) + b"\n" for record in self.records())


def read_log(path: Path, pool: Pool) -> list[Requests]:
    """Decode the pool's requests from a log."""
    decoder, chunks = Decoder.for_pools({pool.name: pool}), read_logs([str(path)], LocalFiles())
    return [block.requests for chunk in chunks for block in decode_chunk(chunk, decoder).blocks]


def contracts_text(*pools: Pool) -> str:
    """Return the text of a `pools.toml` that declares these pools."""
    lines = []
    for pool in pools:
        table, name = pool_table(pool), json.dumps(pool.name)
        resources = table.pop("resources")
        lines += [f"[pools.{name}]", *_keys(table), f"[pools.{name}.resources]"]
        lines += [f"{json.dumps(resource)} = {_toml(terms)}" for resource, terms in resources.items()]
    return "\n".join(lines) + "\n"


def _keys(table: dict[str, Any]) -> list[str]:
    return [f"{json.dumps(key) if ' ' in key else key} = {_toml(value)}" for key, value in table.items()]


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_keys(value))} }}"
    return f"[{', '.join(map(_toml, value))}]" if isinstance(value, list | tuple) else json.dumps(value)
