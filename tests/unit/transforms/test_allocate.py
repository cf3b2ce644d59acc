"""The graph on Beam's streaming DirectRunner, with the order of arrival scripted by TestStream."""

import json
from typing import NamedTuple

import apache_beam as beam
import numpy as np
import pytest
from apache_beam.options.pipeline_options import PipelineOptions
from apache_beam.testing.test_stream import TestStream as Script
from apache_beam.testing.util import assert_that, equal_to

from allocator import Allocator
from allocator.engine import Engine
from allocator.errors import InputError
from allocator.policies.estimation import estimate_stage
from allocator.requests.decoding import Decoder
from allocator.requests.objects import decode_any
from pipelines import Allocate
from pipelines.transforms import decide, estimate
from pipelines.transforms.elements import DeciderInput, PoolBlock, typed
from pipelines.transforms.sequence import Instructions, OrderedSequencer
from tests.markets import market

EVENTS = []  # the DirectRunner works in this process, so the steps can note what they see, in order


def note(element, kind, window=beam.DoFn.WindowParam):
    from tests.unit.transforms.test_allocate import EVENTS

    EVENTS.append((kind, element, window))


@pytest.fixture
def events():
    from tests.unit.transforms.test_allocate import EVENTS

    EVENTS.clear()
    return EVENTS


def streaming():
    return beam.Pipeline("BundleBasedDirectRunner", PipelineOptions(["--streaming"]))


def script(batches):
    """Batches arrive one after another, each after a mark, and the watermark never moves before the end."""
    stream = Script()
    for batch in batches:
        stream.add_elements(batch)
    return stream.advance_watermark_to_infinity()


def positioned(records, size):
    pairs = list(enumerate(map(json.dumps, records)))
    return [pairs[start : start + size] for start in range(0, len(pairs), size)]


def assignments_in(events):
    return [assignment for kind, block, _ in events if kind == "assignments" for assignment in block]


def sequenced(pool, records):
    """The instructions for the decider, and the estimates."""
    sequencer, policy = OrderedSequencer(pool, 0), Engine.start(pool).decider.policy
    (decoded,) = decode_any(records, Decoder.for_pools({pool.name: pool}))
    results = list(sequencer.push(PoolBlock(decoded.blocks[0], None, 0, None, False)))
    instructions = [result for result in results if isinstance(result, Instructions)]
    return instructions, [estimate_stage(policy, result) for result in results if not isinstance(result, Instructions)]


def test_each_stage_has_a_window_that_fires_while_the_stream_goes_on(events, monkeypatch):
    pool, records = market(1, 800)
    solve = estimate._Solve.process

    def noting_the_window(self, pane, window=beam.DoFn.WindowParam):
        note(pane[0], "pane", window)
        yield from solve(self, pane)

    monkeypatch.setattr(estimate._Solve, "process", noting_the_window)
    with streaming() as pipeline:
        arriving = pipeline | script(positioned(records, 50))
        arriving | "NoteInput" >> beam.Map(note, "input")
        result = arriving | Allocate({pool.name: pool})
        result.assignments | "NoteAssignments" >> beam.Map(note, "assignments")
        result.estimates | "NoteEstimates" >> beam.Map(note, "estimate")

    stages = [made.stage for made in sequenced(pool, records)[1]]
    assert len(stages) >= 3
    assert sorted(made.stage for kind, made, _ in events if kind == "estimate") == stages
    windows = sorted(window for kind, _, window in events if kind == "pane")
    assert [window.start - estimate.STAGE_CLOCK for window in windows] == stages
    kinds = [kind for kind, _, _ in events]
    assert "input" in kinds[kinds.index("estimate") :]
    assert assignments_in(events) == list(Allocator(pool).decide_many(records))


def test_a_late_estimate_holds_up_its_own_pool_alone_and_changes_nothing(events):
    (slow, slow_log), (quick, quick_log) = market(2, 800, "slow", estimate_lag=7), market(3, 800, "quick")
    (slow_instructions, slow_estimates), (instructions, estimates) = (
        sequenced(slow, slow_log),
        sequenced(quick, quick_log),
    )
    batches = [
        [("slow", DeciderInput(instructions=given)) for given in slow_instructions],
        [("quick", DeciderInput(estimate=made)) for made in estimates],
        [("quick", DeciderInput(instructions=given)) for given in instructions],
        *([("slow", DeciderInput(estimate=made))] for made in reversed(slow_estimates)),
    ]
    stream = Script(coder=beam.coders.registry.get_coder(beam.typehints.Tuple[str, DeciderInput]))
    for batch in batches:
        stream.add_elements(batch)
    with streaming() as pipeline:
        messages = typed(pipeline | stream.advance_watermark_to_infinity(), tuple[str, DeciderInput])
        decided = messages | beam.ParDo(decide.Decide({"slow": slow, "quick": quick}, False, {})).with_outputs(
            main="main"
        )
        decided.main | beam.Map(note, "assignments")

    answers = assignments_in(events)
    due = Engine.start(slow).decider.policy.stage(0, 0).end + 7
    assert [answer.pool for answer in answers] == ["slow"] * due + ["quick"] * 800 + ["slow"] * (800 - due)
    for pool, log in ((slow, slow_log), (quick, quick_log)):
        assert [answer for answer in answers if answer.pool == pool.name] == list(Allocator(pool).decide_many(log))


@pytest.mark.parametrize("seed", range(2))
def test_blocks_out_of_order_or_delivered_twice_change_nothing(events, seed):
    pool, records = market(seed, 600)
    batches = positioned(records, 60) + positioned(records[:350], 77)
    np.random.default_rng(seed).shuffle(batches)
    with streaming() as pipeline:
        result = pipeline | script(batches) | Allocate({pool.name: pool})
        result.assignments | "NoteAssignments" >> beam.Map(note, "assignments")
        result.dead_letters | "NoteLetters" >> beam.Map(note, "dead letter")
    assert assignments_in(events) == list(Allocator(pool).decide_many(records))
    assert "dead letter" not in [kind for kind, _, _ in events]


@pytest.mark.parametrize("flags", [[], ["--direct_num_workers=2", "--direct_running_mode=multi_threading"]])
def test_the_same_transform_takes_a_bounded_collection(flags):
    pool, records = market(4, 300)
    with beam.Pipeline("FnApiRunner", PipelineOptions(flags)) as pipeline:
        result = pipeline | beam.Create(list(enumerate([*records, {"id": "bad"}]))) | Allocate({pool.name: pool})
        assert_that(result.assignments | beam.FlatMap(iter), equal_to(list(Allocator(pool).decide_many(records))))
        letters = result.dead_letters | beam.Map(lambda letter: (letter.reason, letter.source, letter.raw))
        assert_that(letters, equal_to([("bad_field", "records:300", b'{"id":"bad"}')]), label="Letters")


def test_bare_records_and_kafka_pairs_are_decided_as_they_arrive(events):
    pool, records = market(5, 200)
    pairs = [(b"key", json.dumps(record).encode()) for record in records[100:]]
    with streaming() as pipeline:
        result = pipeline | script([records[:100], pairs]) | Allocate({pool.name: pool})
        result.assignments | beam.Map(note, "assignments")
    assert assignments_in(events) == list(Allocator(pool).decide_many(records))


class KafkaRecord(NamedTuple):
    """As `ReadFromKafka(with_metadata=True)` gives it."""

    topic: str
    partition: int
    offset: int
    key: bytes | None
    value: bytes | None


def test_kafkaio_records_are_decided_by_offset_and_a_dead_letter_names_its_own():
    pool, records = market(6, 200)
    values = [*(json.dumps(record).encode() for record in records), None]
    read = [KafkaRecord("requests", 3, 1000 + 2 * place, None, value) for place, value in enumerate(values)]
    with beam.Pipeline("FnApiRunner") as pipeline:
        result = pipeline | beam.Create(read[::-1], reshuffle=False) | Allocate({pool.name: pool})
        assert_that(result.assignments | beam.FlatMap(iter), equal_to(list(Allocator(pool).decide_many(records))))
        sources = result.dead_letters | beam.Map(lambda letter: letter.source)
        assert_that(sources, equal_to(["requests[3]:1400"]), label="Letters")


def test_one_pool_in_place_of_all_is_explained():
    with pytest.raises(InputError, match="pools by name"):
        Allocate(market(1, 1)[0])


@pytest.mark.parametrize(
    ("runner", "flags"),
    [("FnApiRunner", []), ("FnApiRunner", ["--direct_num_workers=2"]), ("BundleBasedDirectRunner", [])],
)
@pytest.mark.parametrize("missing", [0, 40])
def test_a_bounded_run_fails_if_a_position_never_comes(runner, flags, missing):
    pool, records = market(4, 100)
    pipeline = beam.Pipeline(runner, PipelineOptions(flags))
    pipeline | beam.Create([pair for pair in enumerate(records) if pair[0] != missing]) | Allocate({pool.name: pool})
    with pytest.raises(Exception, match=f'Pool "market": the input ended without position {missing},'):
        pipeline.run().wait_until_finish()


def test_a_bounded_run_fails_if_an_estimate_never_comes(monkeypatch):
    monkeypatch.setattr(estimate._Solve, "process", lambda self, pane: [])
    pool, records = market(2, 800, estimate_lag=7)
    waiting = 800 - Engine.start(pool).decider.policy.stage(0, 0).end - 7
    pipeline = beam.Pipeline("BundleBasedDirectRunner")
    pipeline | beam.Create(enumerate(records)) | Allocate({pool.name: pool})
    with pytest.raises(Exception, match=f"ended with {waiting} requests undecided"):
        pipeline.run().wait_until_finish()
