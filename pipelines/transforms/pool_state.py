"""Keep one object for each pool in Beam state, at the cost of only what each element changes."""

from __future__ import annotations

import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, Generic, Protocol, TypeVar

import apache_beam as beam
from apache_beam.options.pipeline_options import DebugOptions, DirectOptions
from apache_beam.transforms import trigger, userstate
from apache_beam.utils.shared import Shared

from allocator.kernels.compilation import Longs
from allocator.state.journal import Journal
from allocator.state.packing import Parts, live_parts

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


_held: ContextVar[dict[tuple[str, str], Any] | None] = ContextVar("held", default=None)


@contextmanager
def states_in_memory() -> Iterator[None]:
    """Keep the objects out of Beam state, for a pipeline whose one worker is this thread and repeats no bundle.

    FnApiRunner walks all modules to weigh each value that it caches, which costs more than a small pool's work.
    """
    token = _held.set({})
    try:
        yield
    finally:
        _held.reset(token)


class _Cache(dict[str, tuple[bytes, Any, Journal]]):
    """Beam's `Shared` needs a weak reference, which a plain dict does not allow."""


class PoolStates(Generic[Live]):
    """Stores each pool's object as a journal in Beam state, and caches the object itself on the worker.

    The cached object is used while its version matches the stored one. After a failed bundle, a restore or a move
    to another worker they differ, and the object is rebuilt from the journal.
    """

    def __init__(self, touched_rows: Callable[[Live], Longs | None] | None = None) -> None:
        """`touched_rows` returns the rows of the object's columns that may have changed since it was last asked."""
        self._touched_rows = touched_rows
        self._shared, self._name = Shared(), uuid.uuid4().hex
        self._cache: _Cache | None = None

    @contextmanager
    def open(self, pool: str, journal_state: Any, version_state: Any, new: Callable[[], Live]) -> Iterator[Live]:
        """Yield the pool's object, and store what has changed in it afterwards."""
        if (held := _held.get()) is not None:
            yield held.get((self._name, pool)) or held.setdefault((self._name, pool), new())
            return
        if self._cache is None:
            self._cache = self._shared.acquire(_Cache)
        version = version_state.read()
        cached = self._cache.pop(pool, None)
        if cached and cached[0] == version:
            _, live, journal = cached
        else:
            live, journal = new(), Journal(journal_state.read())
            if parts := journal.parts:
                live.load(parts)
        yield live
        rows = self._touched_rows(live) if self._touched_rows else None
        restart, entries = journal.record(live_parts(live.state), rows)
        if restart:
            journal_state.clear()
        for entry in entries:
            journal_state.add(entry)
        version_state.write(version := uuid.uuid4().bytes)
        self._cache[pool] = version, live, journal


def one_worker_per_pool(keyed: beam.PCollection, label: str) -> beam.PCollection:
    """Make sure that no two bundles work on one pool at once. Beam promises that, but two local runners break it.

    Prism 2.77 splits a slow bundle in the middle of a key, and runs both halves on the same earlier state, so that one
    half's changes are lost. No shape of graph prevents that, so its splitting is switched off. FnApiRunner with
    several workers does not route by key at all, so it gets a GroupByKey.
    """
    options = keyed.pipeline.options
    options.view_as(DebugOptions).add_experiment("prism_disable_sdf_split")
    if options.view_as(DirectOptions).direct_num_workers == 1:
        return keyed
    return keyed | label >> (
        beam.WindowInto(beam.window.GlobalWindows(), **EACH_ELEMENT)
        | beam.GroupByKey()
        | beam.FlatMapTuple(_ungroup).with_output_types(keyed.element_type)
    )


def _ungroup(pool, values):  # type: ignore[no-untyped-def]
    """Leave this without annotations, which Beam would take for the elements' type."""
    return ((pool, value) for value in values)
