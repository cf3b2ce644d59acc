"""Keep one object for each pool in Beam state, at the cost of only what each element changes."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, Generic, Protocol, TypeVar

import apache_beam as beam
from apache_beam.options.pipeline_options import DirectOptions
from apache_beam.transforms import trigger, userstate
from apache_beam.utils.shared import Shared

from allocator.state.journal import Journal
from allocator.state.packing import Parts

JOURNAL = userstate.BagStateSpec("journal", beam.coders.BytesCoder())
VERSION = userstate.ReadModifyWriteStateSpec("version", beam.coders.BytesCoder())

EACH_ELEMENT = {
    "trigger": trigger.Repeatedly(trigger.AfterCount(1)),
    "accumulation_mode": trigger.AccumulationMode.DISCARDING,
}


class Stateful(Protocol):
    def state(self) -> Parts: ...

    def load(self, parts: Parts) -> None: ...


Live = TypeVar("Live", bound=Stateful)


class _Cache(dict[str, tuple[bytes, Any, Journal]]):
    """A dict that Beam can refer to weakly."""


class PoolStates(Generic[Live]):
    """Beam's state is the truth. A worker keeps the live object too, and trusts it while the version agrees.

    After a failed bundle, a restore or a move to another worker it does not, and the journal is read again.
    """

    def __init__(self) -> None:
        self._shared = Shared()
        self._cache: _Cache | None = None

    @contextmanager
    def open(self, pool: str, journal_state: Any, version_state: Any, new: Callable[[], Live]) -> Iterator[Live]:
        if self._cache is None:
            self._cache = self._shared.acquire(_Cache)
        version = version_state.read()
        cached = self._cache.pop(pool, None)
        if cached and cached[0] == version:
            _, live, journal = cached
        else:
            live, journal = new(), Journal(journal_state.read())
            if journal.parts:
                live.load(journal.parts)
        yield live
        restart, entries = journal.record(live.state())
        if restart:
            journal_state.clear()
        for entry in entries:
            journal_state.add(entry)
        version_state.write(version := uuid.uuid4().bytes)
        self._cache[pool] = version, live, journal


def one_worker_per_pool(keyed: beam.PCollection, label: str) -> beam.PCollection:
    """Clusters route a stateful DoFn's input by key. Beam's local runner, given several workers, does not."""
    if keyed.pipeline.options.view_as(DirectOptions).direct_num_workers == 1:
        return keyed
    return keyed | label >> (
        beam.WindowInto(beam.window.GlobalWindows(), **EACH_ELEMENT)
        | beam.GroupByKey()
        | beam.FlatMapTuple(_ungroup).with_output_types(keyed.element_type)
    )


def _ungroup(pool, values):  # type: ignore[no-untyped-def]  # Beam would take annotations for the elements' type
    return ((pool, value) for value in values)
