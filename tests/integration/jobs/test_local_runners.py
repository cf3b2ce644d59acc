"""`stream --runner` between two topics of a real broker, on the stock runners that need no Java."""

import os
import signal

import pytest

from testkit.processes import as_from_a_shell
from tests.integration.own_network import in_own_network, prism_flag
from tests.markets import market, read_lines, write_log

BAD = b'{"pool": "nowhere", "id": "lost", "options": []}'


@pytest.fixture
def log(site):
    """Give the interleaved requests of three pools, whose contracts the site now has."""
    pools, logs = zip(*(market(seed, 600, f"pool{seed}") for seed in range(3)), strict=True)
    site.contracts(*pools)
    return [record for records in zip(*logs, strict=True) for record in records]


def replayed(site, records):
    log, out = write_log(site.folder / "requests.jsonl", records), site.folder / "run"
    assert site.command("replay", log, "--pools", site.folder / "pools.toml", "--out", out, "--no-bound").wait() == 0
    return read_lines(out / "assignments.jsonl")


def until_assigned(site, stream, count):
    assert len(site.assignments(count)) == count
    assert stream.running, stream.said


def as_from_a_terminal():
    os.setpgid(0, 0)
    as_from_a_shell()


@pytest.mark.parametrize("kafka_client", ["kafka-python"])  # The tests on Flink use the other client.
@in_own_network
def test_the_job_on_prism_gives_replays_assignments_while_it_runs_and_goes_on_after_ctrl_c(site, log):
    flags = ("--runner=PrismRunner", prism_flag())
    stream = site.start(*flags, "--metrics-port=0", state=False, prepare=as_from_a_terminal)
    for start, stop in [(0, 700), (700, 701), (701, 1200)]:
        site.send(log[start:stop])
        until_assigned(site, stream, stop)
    site.send([BAD])
    assert [letter["reason"] for letter in site.letters(1)] == ["unknown_pool"]
    stream.until(lambda: stream.metric("allocator_requests_total") == 1200)
    os.killpg(stream.pid, signal.SIGINT)  # A terminal sends Ctrl-C to Prism too.
    assert stream.wait() == 0, stream.said
    assert "The job is stopped" in stream.said and "Traceback" not in stream.said

    site.send(log[1200:])
    stream = site.start(*flags, "--max-requests=600", state=False, prepare=as_from_a_terminal)
    assert stream.wait() == 0 and "Traceback" not in stream.said, stream.said
    assert site.assignments(len(log)) == replayed(site, log)

    stream = site.start(*flags, "--policy=greedy", state=False, prepare=as_from_a_terminal)
    assert stream.wait() == 2 and "Traceback" not in stream.said, stream.said
    assert "are not the ones that this job decides" in stream.said


def test_pipelines_on_directrunner_give_replays_assignments_and_share_a_state_folder_with_no_runner(site, log):
    stream = site.start("--runner=DirectRunner", "--direct_num_workers=2")
    for start, stop in [(0, 500), (500, 501)]:
        site.send(log[start:stop])
        until_assigned(site, stream, stop)
    stream.kill()

    for flags, records in [([], log[501:900]), (["--runner", "FnApiRunner"], [BAD, *log[900:]])]:
        site.send(records)
        site.run(*flags)
    assert site.assignments(len(log)) == replayed(site, log)
    assert [letter["reason"] for letter in site.letters(1)] == ["unknown_pool"]
