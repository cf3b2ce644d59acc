"""Make logs of any length quickly, and set up a stream's topics and folder on a broker."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import islice
from pathlib import Path

import msgspec

from allocator.contracts.pool import Pool
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.writer import Writer
from testkit.generators import GENERATORS
from testkit.market import contracts_text
from testkit.processes import Command, Prepare

_MARKETS = ("carriers", "campaigns", "carriers-costs", "carriers-drift")
_DISTINCT = 20_011  # A pool's options repeat after so many requests, under new ids.
PARTITIONS = 4


class Workload:
    """Hold `requests` requests in all, for up to four pools that take turns."""

    def __init__(self, kafka: KafkaSettings, folder: Path, requests: int, pools: int) -> None:
        self.kafka, self.requests, self._each = kafka, requests, requests // pools
        self.input = f"requests-{uuid.uuid4().hex[:8]}"
        self.folder = folder / self.input
        self.contracts = self.folder / "pools.toml"
        self._markets = _MARKETS[:pools]
        self.folder.mkdir(parents=True)
        self.contracts.write_text(contracts_text(*map(self._pool, self._markets)))
        ensure_topic(kafka, self.input, PARTITIONS)

    def messages(self) -> Iterator[tuple[bytes, bytes]]:
        pools = [(name.encode(), _options(name, self._each)) for name in self._markets]
        return (
            (name, b'{"id":"%d","pool":"%b","options":%b}' % (number, name, options[number % len(options)]))
            for number in range(self._each)
            for name, options in pools
        )

    def send(self, messages: Iterable[tuple[bytes, bytes]]) -> None:
        with Writer(replace(self.kafka, client=None)) as writer:
            writer.send(self.input, messages)

    def output(self, run: str) -> str:
        return f"{self.input}.{run}"

    def stream(self, run: str, *flags: object, prepare: Prepare | None = None) -> Command:
        """Start a stream. Each name of a `run` has its own group, output and state."""
        arguments = ["stream", "--pools", self.contracts, "--brokers", self.kafka.brokers, "--input", self.input]
        arguments += ["--output", self.output(run), "--state", self.folder / run, *flags]
        if self.kafka.client:
            arguments += ["--kafka-client", self.kafka.client]
        return Command(arguments, self.folder / f"{run}.log", prepare)

    def _pool(self, market: str) -> Pool:
        return replace(GENERATORS[market](self._each, 1).pool, name=market)


@cache
def _options(market: str, requests: int) -> list[bytes]:
    records = GENERATORS[market](requests, 1).records()
    return [msgspec.json.encode(record["options"]) for record in islice(records, _DISTINCT)]
