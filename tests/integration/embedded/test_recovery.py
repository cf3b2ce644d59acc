"""Each mishap ends in the answers of a run that never stopped, or in a refusal that names the remedy."""

import json
import shutil
from dataclasses import replace
from threading import Event

import msgspec
import pytest
from kafka import OffsetAndMetadata, TopicPartition

from allocator.state.snapshot import seal, unseal
from pipelines.kafka.topics import ensure_topic
from tests.integration.embedded.conftest import one_client, without_timed_checkpoints
from tests.markets import decided, market

POOL, RECORDS = market(0)
PARTITION = 1  # The pool's key goes to this partition.


@pytest.fixture
def stopped(site):
    """Give a stream that answered 200 requests and stopped cleanly."""
    site.contracts(POOL)
    site.send(RECORDS[:200])
    site.run()
    return site


@pytest.fixture
def crashed(stopped):
    """Give a stream that then answered 200 more, and was killed before a checkpoint. The last 200 wait."""
    stopped.send(RECORDS[200:400])
    stopped.crash_after(400)
    stopped.send(RECORDS[400:])
    return stopped


def goes_on(site, *flags, **how):
    said = site.run(*flags, **how)
    assert site.assignments(len(RECORDS)) == decided(POOL, RECORDS)
    return said


def refusal(site, *flags, status=2, **how):
    before = site.assignments()
    said = site.run(*flags, status=status, **how)
    assert site.assignments() == before
    return said.splitlines()[-1]


def halve(path):
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])


def set_offsets(admin, site, offset):
    offsets = {TopicPartition(site.input, each): offset * (each == PARTITION) for each in range(3)}
    admin.alter_group_offsets(site.group, {each: OffsetAndMetadata(at, "", -1) for each, at in offsets.items()})


def test_only_what_followed_the_checkpoint_is_decided_again_and_ids_are_remembered(crashed, admin):
    crashed.send([RECORDS[0], RECORDS[399]])
    assert "deciding 200 records again" in goes_on(crashed)
    assert [letter["reason"] for letter in crashed.letters(2)] == ["duplicate", "duplicate"]
    offsets = admin.list_group_offsets(crashed.group)[crashed.group]
    assert offsets[TopicPartition(crashed.input, PARTITION)].offset == 602


def test_a_deleted_folder_is_rebuilt_from_the_input(crashed):
    shutil.rmtree(crashed.state)
    assert "holds no state" in goes_on(crashed)


def test_without_a_folder_a_restart_rebuilds_the_use_so_far(site):
    site.contracts(POOL)
    site.send(RECORDS[:300])
    site.crash_after(300, state=False)
    site.send(RECORDS[300:])
    assert "there is no --state" in goes_on(site, state=False)


@one_client
def test_a_truncated_folder_is_refused_and_its_remedy_works(crashed):
    for path in crashed.state.iterdir():
        halve(path)
    assert "move the file away" in refusal(crashed)
    (crashed.state / "checkpoint").unlink()
    goes_on(crashed)


def test_when_state_and_offsets_are_both_gone_counting_from_zero_must_be_asked_for(stopped, admin):
    admin.delete_groups([stopped.group])
    (stopped.state / "checkpoint").unlink()
    assert "Restore the folder" in refusal(stopped)
    shutil.rmtree(stopped.state)
    assert "--from earliest or --from latest" in refusal(stopped)
    assert "counts from zero" in stopped.run("--from", "latest")


def test_offsets_that_expired_are_taken_from_the_folder(stopped, admin):
    admin.delete_groups([stopped.group])
    stopped.send(RECORDS[200:])
    assert "lost its offsets" in goes_on(stopped)


def test_offsets_that_were_rewound_by_hand_are_refused_and_the_remedy_works(crashed, admin):
    set_offsets(admin, crashed, 0)
    assert "set it to partition:offset 0:0, 1:400, 2:0" in refusal(crashed, status=1)
    set_offsets(admin, crashed, 400)
    goes_on(crashed)


@pytest.mark.parametrize("file", ["rounds", ".unfinished"])
@one_client
def test_a_full_disk_stops_the_stream_which_later_goes_on(stopped, file):
    stream = stopped.start()
    stream.until_it_says("Ready")
    (stopped.state / file).unlink(missing_ok=True)
    (stopped.state / file).symlink_to("/dev/full")
    stopped.send(RECORDS[200:])
    assert stream.wait() == 1
    assert "No space left on device. Make room" in stream.said
    (stopped.state / file).unlink(missing_ok=True)
    goes_on(stopped)


def test_retention_does_no_harm_before_the_checkpoint_and_is_refused_after_it(crashed, admin):
    admin.delete_records({TopicPartition(crashed.input, PARTITION): 200})
    shutil.copytree(crashed.state, earlier := crashed.folder / "earlier")
    goes_on(crashed)
    admin.delete_records({TopicPartition(crashed.input, PARTITION): 201})
    for folder in (earlier, crashed.folder / "empty"):
        assert "Restore a later --state folder" in refusal(crashed, "--state", folder, status=1)


def test_unread_input_that_retention_removed_is_passed_over_only_when_asked(stopped, admin):
    stopped.send(RECORDS[200:])
    admin.delete_records({TopicPartition(stopped.input, PARTITION): 250})
    assert "--reset-offsets" in refusal(stopped, status=1)
    set_offsets(admin, stopped, 250)
    assert "are gone, and get no answer" in stopped.run()
    assert stopped.assignments(550) == decided(POOL, RECORDS[:200] + RECORDS[250:])


def test_a_topic_that_was_created_again_is_followed_only_when_asked(stopped, admin, kafka):
    admin.delete_topics([stopped.input])
    while not ensure_topic(kafka, stopped.input, 3):
        pass
    stopped.send(RECORDS[200:])
    admin.delete_groups([stopped.group])  # Kafka drops a deleted topic's offsets too, but in its own time
    assert "created again" in refusal(stopped, status=1)
    set_offsets(admin, stopped, 0)
    goes_on(stopped)


@one_client
def test_changed_contracts_are_refused_but_a_pool_may_be_added(crashed):
    tighter = replace(POOL, resources={**POOL.resources, "channel_a": {"floor": 60, "cap": 70, "max_use": 1}})
    crashed.contracts(tighter)
    assert "pools.market.resources.channel_a.cap was 240 and is now 70" in refusal(crashed)
    assert "does not give the answers" in refusal(crashed, state=False)
    crashed.contracts(POOL)
    assert "pools.market.policy" in refusal(crashed, "--policy", "greedy")
    assert "is the state of --group" in refusal(crashed, "--group", "another")

    added, log = market(1, 50, "added")
    crashed.contracts(added, replace(POOL, resources=dict(reversed(POOL.resources.items()))))
    crashed.send(log)
    crashed.run()
    assert crashed.assignments(650) == decided(added, log) + decided(POOL, RECORDS)


@one_client
def test_state_from_a_newer_release_is_refused_and_left_as_it_is(stopped):
    path = stopped.state / "checkpoint"
    parts = unseal(path.read_bytes())
    path.write_bytes(newer := seal(parts | {"place": msgspec.json.encode({"format": 999})}))
    assert "Upgrade to the release that wrote it" in refusal(stopped)
    assert path.read_bytes() == newer


def with_an_endless_lp():
    from allocator.policies.adaptive.policy import Adaptive

    estimate = Adaptive.estimate
    Adaptive.estimate = lambda policy, sample: Event().wait() if sample.pool == POOL.name else estimate(policy, sample)


@pytest.mark.parametrize("by_hand", [False, True], ids=["offsets kept", "offsets set by hand"])
@one_client
def test_others_are_answered_while_a_pool_waits_for_its_lp_and_a_kill_then_loses_nothing(site, admin, by_hand):
    other, log = market(1, 100, "other")
    site.contracts(POOL, other)
    site.send(RECORDS[:-1] + log, key=POOL.name.encode())
    stream = site.start("--metrics-port", 0, prepare=with_an_endless_lp)
    stream.until(lambda: stream.metric("allocator_requests_total", pool="other") == len(log))
    site.send(RECORDS[-1:])  # The last round then has offsets of its own, which tell whether it went out.
    stream.until(lambda: stream.metric("allocator_waiting") + stream.metric("allocator_requests_total") == 700)
    assert stream.metric("allocator_waiting") > 500
    stream.kill()
    if by_hand:
        set_offsets(admin, site, 700)
    site.run()
    answers, expected = site.assignments(700), decided(POOL, RECORDS) + decided(other, log)
    assert answers == expected


def as_a_release_that_decides_otherwise():
    from allocator.decision.decider import Decider
    from pipelines.embedded import recovery
    from pipelines.kafka import offset_metadata

    offset_metadata.RELEASE = recovery.RELEASE = "99"
    load = Decider.load

    def with_another_rule(decider, parts):
        load(decider, parts)
        decider.view.accounts["cap"][0] = 0  # This changes the assignments whatever the policy is.

    Decider.load = with_another_rule


@one_client
def test_an_upgrade_that_changes_decisions_needs_a_clean_stop_first(crashed):
    upgraded = {"prepare": as_a_release_that_decides_otherwise}
    assert "stop it with SIGTERM once it is ready" in refusal(crashed, **upgraded)
    assert crashed.start("--max-requests", 1).wait() == 0
    crashed.run(**upgraded)
    answers, before = crashed.assignments(600), decided(POOL, RECORDS)
    assert [each["seq"] for each in answers] == list(range(600))
    assert answers[:401] == before[:401]
    assert answers[401:] != before[401:]


@one_client
def test_an_upgrade_needs_a_clean_stop_even_where_no_digest_shows_that_decisions_differ(crashed, admin):
    set_offsets(admin, crashed, 400)
    upgraded = {"prepare": as_a_release_that_decides_otherwise}
    assert "stop it with SIGTERM once it is ready" in refusal(crashed, **upgraded)
    goes_on(crashed)
    crashed.run(**upgraded)


def test_a_pool_spread_over_old_and_new_partitions_recovers_the_order_it_had(site, admin):
    site.contracts(POOL)
    stream = site.start(prepare=without_timed_checkpoints)
    keys = [b"e", b"a", b"f", b"b", b"g", b"h"]
    for turn, key in enumerate(keys):
        if turn == 3:
            admin.create_partitions({site.input: 8})
            stream.until(lambda: len(admin.describe_topics([site.input])[0]["partitions"]) == 8)
        site.send(RECORDS[80 * turn : 80 * (turn + 1)], key)
        site.assignments(80 * (turn + 1), stream)
    stream.kill()
    assert max(map(int, json.loads((site.state / "rounds").read_text().split()[-1]))) == 7
    site.send(RECORDS[480:])
    assert "spread over partitions" in refusal(site, state=False)
    goes_on(site)
