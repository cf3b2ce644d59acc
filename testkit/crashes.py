"""Kill a stream again and again, and compare what it committed with a replay of the same log."""

from __future__ import annotations

import os
import random
import re
import shutil
import signal
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import closing
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

import msgspec
from kafka import KafkaConsumer, TopicPartition

from pipelines.kafka.settings import KafkaSettings
from services.kafka import Broker
from testkit.processes import Command
from testkit.stream_workload import Workload
from testkit.traps import KILLED, MOMENTS, PAUSED, Trap, pause_in_a_transaction

_RUN = "crashing"
_BAD_EVERY = 997
_LAST_KILL = 0.9  # Kills fall within this share of the log, so that every trap has requests left to spring on.


class Crashes(NamedTuple):
    kills: Counter[str]  # They are counted by moment.
    broker_restarts: int
    takeovers: int
    assignments: int
    dead_letters: int
    differences: int  # This counts outputs that were lost, repeated, changed or out of their pool's order.


def crash(
    broker: Broker, client: str, folder: Path, requests: int, kills: int, broker_restarts: int, seed: int = 1
) -> Crashes:
    """Run a stream through kills, broker restarts and a takeover by a second copy, and count what went wrong."""
    workload = Workload(KafkaSettings(broker.address, client=client), folder, requests, pools=4)
    log, replayed = workload.folder / "requests.jsonl", workload.folder / "replay"
    with log.open("wb") as file:
        file.writelines(value + b"\n" for _, value in _with_bad_records(workload.messages()))
    workload.send(_with_bad_records(workload.messages()))
    replay = ["replay", log, "--pools", workload.contracts, "--out", replayed, "--engine", "local", "--no-bound"]
    _complete(Command(replay, workload.folder / "replay.log"))

    moments: Counter[str] = Counter()
    restarted = takeovers = 0
    for life, trap in enumerate(_traps(random.Random(seed), requests, kills, broker_restarts)):
        if life == kills // 4:
            _take_over(workload)
            takeovers += 1
        with workload.stream(_RUN, prepare=trap) as stream:
            if trap.pause:
                stream.until_it_says(PAUSED)
                broker.kill() if restarted % 2 == 0 else broker.stop()
                os.kill(stream.pid, signal.SIGUSR1)
                broker.start()
                restarted += 1
            killed = stream.wait() == -signal.SIGKILL and re.search(f"{KILLED}(.*)", stream.said)
            if killed:
                moments[killed[1]] += 1
            else:
                raise RuntimeError(f"The stream ended before {trap} sprang. It said:\n{stream.said}")
    _complete(workload.stream(_RUN, "--idle-timeout", 0.5))

    assignments = list(_committed(broker, workload.output(_RUN)))
    letters = list(_committed(broker, f"{workload.output(_RUN)}.dead-letters"))
    got, wanted = _by_pool(assignments), _by_pool((replayed / "assignments.jsonl").read_bytes().splitlines())
    differences = sum(a != b for pool in got.keys() | wanted.keys() for a, b in zip_longest(got[pool], wanted[pool]))
    refused = _faults(letters)
    refused.subtract(_faults((replayed / "dead_letters.jsonl").read_bytes().splitlines()))
    return Crashes(
        moments, restarted, takeovers, len(assignments), len(letters), differences + sum(map(abs, refused.values()))
    )


def _take_over(workload: Workload) -> None:
    """Let a second copy take over while the first has a transaction open, and then let the first try to commit it."""
    with workload.stream(_RUN, prepare=pause_in_a_transaction) as first:
        first.until_it_says(PAUSED)
        state = shutil.copytree(workload.folder / _RUN, workload.folder / "second")
        _complete(
            workload.stream("second", "--output", workload.output(_RUN), "--state", state, "--max-requests", 1000)
        )
        os.kill(first.pid, signal.SIGUSR1)
        if first.wait() != 1 or not re.search("has taken over|aborted a transaction", first.said):
            raise RuntimeError(f"The first copy was not fenced. It said:\n{first.said}")


def _traps(chance: random.Random, requests: int, kills: int, broker_restarts: int) -> Iterator[Trap]:
    moments = [MOMENTS[number % len(MOMENTS)] for number in range(kills)]
    chance.shuffle(moments)
    thresholds = sorted(chance.sample(range(int(_LAST_KILL * requests)), kills))
    writing = [life for life, moment in enumerate(moments) if moment in ("a write", "a commit") and life % 4 != 1]
    paused = {writing[len(writing) * number // broker_restarts] for number in range(broker_restarts)}
    for life, (moment, threshold) in enumerate(zip(moments, thresholds, strict=True)):
        yield Trap(moment, threshold, chance.random(), estimates=life % 4 == 1, pause=life in paused)


def _with_bad_records(messages: Iterable[tuple[bytes, bytes]]) -> Iterator[tuple[bytes, bytes]]:
    """Add broken records, and repeats from long enough ago that a kill lies between."""
    repeated: list[tuple[bytes, bytes]] = []
    for number, (key, value) in enumerate(messages):
        yield key, value
        if number % _BAD_EVERY == 0:
            repeated.append((key, value))
            yield key, value[:-1]
            yield repeated[len(repeated) // 2]


def _complete(command: Command) -> None:
    with command:
        if command.wait():
            raise RuntimeError(command.said)


def _committed(broker: Broker, topic: str) -> Iterator[bytes]:
    """Read the topic with kafka-python's own consumer, which shares no logic with the stream's."""
    with closing(KafkaConsumer(bootstrap_servers=broker.address, isolation_level="read_committed")) as consumer:
        partitions = [TopicPartition(topic, each) for each in consumer.partitions_for_topic(topic)]
        consumer.assign(partitions)
        consumer.seek_to_beginning()
        ends = consumer.end_offsets(partitions)
        while any(consumer.position(partition) < end for partition, end in ends.items()):
            for records in consumer.poll(100, max_records=100_000).values():
                yield from (record.value for record in records)


def _by_pool(lines: Iterable[bytes]) -> dict[str, list[bytes]]:
    pools = defaultdict(list)
    for line in lines:
        pools[msgspec.json.decode(line)["pool"]].append(line)
    return pools


def _faults(lines: Iterable[bytes]) -> Counter[tuple[str, str]]:
    return Counter((letter["reason"], letter["raw"]) for letter in map(msgspec.json.decode, lines))
