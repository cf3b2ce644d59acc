"""Every release's state folder still opens. Nothing here asks a later release to decide as an earlier one did."""

import json
import shutil
from contextlib import closing

import pytest
from kafka import OffsetAndMetadata, TopicPartition

from allocator.state.snapshot import seal, unseal
from pipelines.embedded.state_folder import StateFolder
from pipelines.kafka.admin import Admin
from pipelines.kafka.client import Committed
from pipelines.kafka.offset_metadata import RELEASE, group_progress
from pipelines.kafka.topics import ensure_topic
from tests.integration.embedded.keep_killed_state import KILLED
from tests.integration.embedded.keep_state import KEPT
from tests.markets import read_lines, used_by

each_release = pytest.mark.parametrize("kept", sorted(KEPT.iterdir()), ids=lambda path: path.name)


def summary_in(state):
    return json.loads((state / "summary.json").read_text())


def books(pool):
    """Return what has been promised, and whether prices have been learnt. A pool that plans may start a new plan."""
    resources = pool["resources"]
    return (
        [pool[key] for key in ("policy", "requests", "assigned", "revenue", "rejections")],
        {name: (each["used"], each["cap"] if "periods" not in pool else None) for name, each in resources.items()},
        [(period["period"], period["revenue"]) for period in pool.get("periods", ())],
        "periods" in pool or any(each["price"] for each in resources.values()),
    )


def test_this_release_keeps_a_folder():
    assert (KEPT / RELEASE).is_dir(), "Run `make keep-state`."


@each_release
def test_the_rounds_and_the_offset_metadata_agree_with_the_checkpoint(kept):
    stored = json.loads((kept / "offsets.json").read_text())
    group = group_progress({int(partition): Committed(*each) for partition, each in stored.items()})
    with closing(StateFolder(str(kept / "state"))) as folder:
        progress = folder.checkpoint().progress
        assert folder.rounds()[-1].ends == progress.offsets == group.offsets
    assert (group.digest, group.origin, group.release) == (progress.totals.digest, progress.origin, kept.name)


@each_release
def test_the_folder_opens_whole_and_the_stream_goes_on_from_it(site, admin, kafka, kept):
    shutil.copytree(kept / "state", site.state)
    shutil.copy(kept / "pools.toml", site.folder)
    before = summary_in(site.state)
    (site.state / "summary.json").unlink()
    # As in a move to another cluster: the same names, and offsets set by hand.
    site.input, site.group = before["stream"]["input"], before["stream"]["group"]
    ensure_topic(kafka, site.input, 1)
    with Admin(kafka) as cluster:  # The run with the other client may have written to this topic.
        end = cluster.offsets(site.input, [0], "stored")[0]
    admin.alter_group_offsets(site.group, {TopicPartition(site.input, 0): OffsetAndMetadata(end, "", -1)})

    site.run()
    opened = summary_in(site.state)
    assert (opened["requests"], opened["dead_letters"]) == (before["requests"], before["dead_letters"])
    assert {name: books(pool) for name, pool in opened["pools"].items()} == {
        name: books(pool) for name, pool in before["pools"].items()
    }

    records = read_lines(kept / "next.jsonl")
    site.send(records)
    site.run()
    assert [letter["reason"] for letter in site.letters()] == ["duplicate"] * len(before["pools"])
    answers, after = site.assignments(), summary_in(site.state)["pools"]
    for name, pool in before["pools"].items():
        own, asked = ([each for each in lines if each["pool"] == name] for lines in (answers, records))
        numbered = [(record["id"], seq) for seq, record in enumerate(asked[1:], start=pool["requests"])]
        assert [(each["id"], each["seq"]) for each in own] == numbered
        used = used_by(asked, own)
        for resource, entry in after[name]["resources"].items():
            assert entry["used"] == pytest.approx(pool["resources"][resource]["used"] + used[resource])
        assert after[name]["caps_broken"] == 0


@pytest.mark.parametrize("killed", sorted(KILLED.iterdir()), ids=lambda path: path.name)
def test_a_folder_that_a_killed_release_left_goes_on_as_that_release_did(site, kafka, killed):
    shutil.copytree(killed / "state", site.state)
    shutil.copy(killed / "pools.toml", site.folder)
    records, stored = read_lines(killed / "log.jsonl"), json.loads((killed / "offsets.json").read_text())
    site.input, site.group = f"killed-{site.input}", f"killed-{site.group}"
    ensure_topic(kafka, site.input, 1)
    site.send(records)
    with Admin(kafka) as cluster:
        cluster.commit(site.group, site.input, {0: Committed(*stored["0"])})
        topic_id = cluster.describe(site.input).id
    # Only the names are changed, to those of this broker's topic and group.
    parts = unseal((site.state / "checkpoint").read_bytes())
    progress = json.loads(parts["place"]) | {"group": site.group, "topic": site.input, "topic_id": topic_id}
    (site.state / "checkpoint").write_bytes(seal(parts | {"place": json.dumps(progress).encode()}))

    committed = stored["0"][0]
    assert f"Recovered by deciding {committed - progress['offsets']['0']} records again" in site.run()
    assert site.assignments(len(records) - committed) == read_lines(killed / "rest.jsonl")
