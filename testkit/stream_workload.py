"""Make logs of any length quickly, and set up a stream's topics and folder on a broker."""

from __future__ import annotations

import uuid
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cache
from itertools import chain, islice
from pathlib import Path

import msgspec

from allocator.contracts.pool import Pool
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.writer import Writer
from testkit.generators import GENERATORS
from testkit.market import Market, contracts_text
from testkit.processes import Command, Prepare

_MARKETS = ("carriers", "campaigns", "carriers-costs", "carriers-drift")
_DISTINCT = 20_011  # A pool's options repeat after so many requests, under new ids.
PARTITIONS = 4


class StreamSite:
    """Hold the input topic, the contracts and the folder for streams of these pools."""

    def __init__(self, kafka: KafkaSettings, folder: Path, pools: Iterable[Pool]) -> None:
        self.kafka, self.input = kafka, f"requests-{uuid.uuid4().hex[:8]}"
        self.folder = folder / self.input
        self.contracts = self.folder / "pools.toml"
        self.folder.mkdir(parents=True)
        self.contracts.write_text(contracts_text(*pools))
        ensure_topic(kafka, self.input, PARTITIONS)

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


class Workload(StreamSite):
    """Hold `requests` requests in all, for up to four pools that take turns."""

    def __init__(self, kafka: KafkaSettings, folder: Path, requests: int, pools: int) -> None:
        self.requests, self._each, self._markets = requests, requests // pools, _MARKETS[:pools]
        super().__init__(kafka, folder, (pool_of(market, self._each, market) for market in self._markets))

    def messages(self) -> Iterator[tuple[bytes, bytes]]:
        pools = [messages_of(market, self._each, market) for market in self._markets]
        return chain.from_iterable(zip(*pools, strict=True))


def pool_of(market: str, requests: int, name: str) -> Pool:
    return replace(_market(market, requests).pool, name=name)


def messages_of(market: str, requests: int, name: str, shift: int = 0) -> Iterator[tuple[bytes, bytes]]:
    """Yield all requests of such a pool. Pools of one market get different ones if they differ in `shift`."""
    key, options = name.encode(), _options(market, requests)
    for number in range(requests):
        yield key, b'{"id":"%d","pool":"%b","options":%b}' % (number, key, options[(number + shift) % len(options)])


@cache
def _market(market: str, requests: int) -> Market:
    return GENERATORS[market](requests, 1)


@cache
def _options(market: str, requests: int) -> list[bytes]:
    return [msgspec.json.encode(record["options"]) for record in islice(_market(market, requests).records(), _DISTINCT)]
