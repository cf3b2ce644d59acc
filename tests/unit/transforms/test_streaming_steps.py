"""The streaming job's own steps, given what a shuffle or a restore may do to them."""

import threading
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from allocator.decision.decider import Decider
from allocator.errors import InputError
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from allocator.sequencing.stages import Sample
from allocator.state.packing import pack
from pipelines.kafka import client_cache
from pipelines.transforms import background_estimate
from pipelines.transforms.decide import OrderedDecider
from pipelines.transforms.elements import DeciderInput, Instructions, PoolBlock
from pipelines.transforms.order import InOrder, Span
from pipelines.transforms.routing import Contents, Gaps
from pipelines.transforms.sequence import OrderedSequencer
from tests.markets import market


def blocks_of(pool, records):
    return [block for decoded in decode_any(records, Decoder.for_pools({pool.name: pool})) for block in decoded.blocks]


def test_a_restored_decider_does_not_start_again(monkeypatch):
    pool, first = market(1, 1)[0], DeciderInput(Instructions(0, 0))
    decider = OrderedDecider(pool, False, None)
    assert not list(decider.push(first))
    monkeypatch.setattr(Decider, "start", None)
    restored = OrderedDecider(pool, False, None)
    restored.load(decider.state())
    assert not list(restored.push(first))
    assert restored.state() == decider.state()


def test_saved_state_refuses_other_contracts():
    pool = market(1, 1)[0]
    saved = OrderedSequencer(pool, 0).state()
    OrderedSequencer(replace(pool, distribution="moved.jsonl"), 3).load(saved)
    with pytest.raises(InputError, match="other contracts"):
        OrderedSequencer(replace(pool, requests=2), 0).load(saved)


@pytest.mark.parametrize("seed", range(3))
def test_a_pool_gets_its_spans_in_order_without_hearing_of_all_others(seed):
    rng = np.random.default_rng(seed)
    spans = [
        Contents(Span("0", start, start + 5), [f"pool {n}" for n in rng.choice(40, rng.integers(3), replace=False)])
        for start in range(0, 500, 5)
    ]
    gaps, pieces = Gaps(), [(pool, each.span, each.span) for each in spans for pool in each.pools]
    own = len(pieces)
    for place in rng.permutation(len(spans)):
        saved, gaps = gaps.state(), Gaps()
        gaps.load(saved)
        pieces += [(pool, span, None) for pool, span in gaps.push(spans[place])]
    assert len(pieces) <= 2 * own
    for pool in {pool for pool, _, _ in pieces}:
        waiting, taken = InOrder(object), []
        for place in rng.permutation(len(pieces)):
            if pieces[place][0] == pool:
                waiting.add(*pieces[place][1:])
                taken += [due[0] for due in iter(lambda waiting=waiting: waiting.pop("0"), None) if due[0]]
        assert taken == [each.span for each in spans if pool in each.pools]


class Bag(list):
    add, read = list.append, list.copy


def test_a_slow_lp_ends_its_bundle_at_once_and_is_solved_again_after_a_restore(monkeypatch):
    pool, records = market(1, 800)
    results = OrderedSequencer(pool, 0).push(PoolBlock(blocks_of(pool, records)[0], None, 0, None, False))
    slow, quick, *_ = (each for each in results if isinstance(each, Sample))
    released, solve = threading.Event(), background_estimate.estimate_stage
    monkeypatch.setattr(
        background_estimate,
        "estimate_stage",
        lambda policy, sample: (sample.stage or released.wait(600)) and solve(policy, sample),
    )
    step, timers = background_estimate.Solve({pool.name: pool}), []
    slow_state, quick_state = ((Bag(), Bag(), SimpleNamespace(set=timers.append)) for _ in range(2))

    def looked_for(state, found=()):
        while not (found := list(found) or list(step.look(*state))):
            released.wait(0.01)
        return [estimate.stage for estimate in found]

    assert not list(step.process(("slow", pack(slow)), *slow_state))
    assert timers
    assert looked_for(quick_state, step.process(("quick", pack(quick)), *quick_state)) == [1]
    background_estimate._SOLVING.clear()
    released.set()
    assert looked_for(slow_state) == [0]
    assert slow_state[:2] == quick_state[:2] == ([], [])


def test_a_worker_closes_failed_clients_and_keeps_only_so_many(monkeypatch):
    monkeypatch.setattr(client_cache, "MOST_KEPT", 2)
    kept, closed = client_cache.ClientCache(), []

    def borrow(name):
        return kept.borrowed(name, lambda: SimpleNamespace(close=lambda: closed.append(name)))

    for name in "abac":
        with borrow(name):
            pass
    with pytest.raises(OSError), borrow("a"):
        raise OSError
    assert closed == ["b", "a"]
