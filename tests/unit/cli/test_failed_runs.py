"""A command that fails leaves the user's earlier output as it was."""

import gzip
import itertools
import json
import resource
import shutil
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from pathlib import Path

import pytest

from allocator.formats.files import LocalFiles
from allocator.reporting.run_folder import RunFolder
from allocator.reporting.summary import read_summary
from pipelines.cli import main
from pipelines.cli.arguments import pools_of
from pipelines.embedded.local_replay import replay_locally
from pipelines.embedded.replay_config import ReplayConfig
from tests.markets import market, write_log, write_pools

REPLAY = ["replay", "--pools=pools.toml", "--out=run", "--no-bound", "--policy=greedy"]
LOCAL = [*REPLAY, "--engine=local"]
on_both_engines = pytest.mark.parametrize("replay", [LOCAL, REPLAY], ids=["local", "beam"])


def contents(folder="run"):
    return {str(path): path.is_file() and path.read_bytes() for path in Path(folder).rglob("*")}


@pytest.fixture
def earlier(tmp_path, monkeypatch):
    """Return the files of a run of two pools. The contracts then change to one pool, so the next run differs in all."""
    monkeypatch.chdir(tmp_path)
    pool, records = market(0, 100)
    write_log(Path("log"), records)
    write_pools(Path("pools.toml"), market(0, 10, "other")[0], pool)
    assert main([*LOCAL, "log", str(write_log(Path("junk"), [b"{"]))]) == 0
    write_pools(Path("pools.toml"), pool)
    Path("run/state/notes.txt").write_text("The user's own.")
    return contents()


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


@on_both_engines
def test_a_log_that_is_cut_short_leaves_the_run_that_gave_the_warm_start(earlier, replay):
    Path("cut.gz").write_bytes(gzip.compress(Path("log").read_bytes())[:-30])
    assert main([*replay, "log", "cut.gz", "--warm-start=run"]) == 2
    assert contents() == earlier


@on_both_engines
def test_a_write_that_fails_names_its_path(earlier, capsys, replay):
    with files_of_at_most(5000):
        assert main([*replay, "log"]) == 1
    error = capsys.readouterr().err.splitlines()[-1]
    assert error.startswith("error: ") and "/" in error.partition(": cannot write there: File too large")[0]
    assert contents() == earlier


@pytest.mark.parametrize("killed", [False, True], ids=["interrupted", "killed"])
def test_a_replay_that_stops_at_any_step_leaves_one_whole_run(earlier, monkeypatch, killed):
    shutil.copytree("run", "saved")
    pools, files = pools_of("pools.toml", "greedy"), LocalFiles()

    def replay():
        with (folder := RunFolder("run", files)).held():
            replay_locally(ReplayConfig(pools, ["log"], files, folder, bound=False), lambda _: None)
            folder.finish(pools, bound=False)

    replay()
    later, outcomes = contents(), []

    def stopping(change, steps, last):
        def stop_or_change(*arguments):
            if (step := next(steps)) == last or (killed and step > last):  # A killed process tidies nothing.
                raise KeyboardInterrupt
            return change(*arguments)

        return stop_or_change

    for last in itertools.count():
        shutil.rmtree("run")
        shutil.copytree("saved", "run")
        with monkeypatch.context() as patch, suppress(KeyboardInterrupt):
            steps = itertools.count()
            for name in ("create", "rename", "remove"):
                patch.setattr(LocalFiles, name, stopping(getattr(LocalFiles, name), steps, last))
            replay()
            break
        told = read_summary("run", files)
        if Path("run/summary.json").exists():
            assert {name: data for name, data in contents().items() if "/." not in name} in (earlier, later)
        else:
            assert killed
        with RunFolder("run", files).held():
            pass
        assert contents() in (earlier, later)
        assert told == json.loads(Path("run/summary.json").read_text())
        outcomes.append(contents() == later)
    assert outcomes == sorted(outcomes) and set(outcomes) == {False, True}


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_busy_folder_is_refused_until_its_replay_is_stopped(earlier, capsys, stop):
    command = [sys.executable, "-m", "pipelines.cli", *LOCAL, "-"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        while process.poll() is None and not any(Path("run").glob(".unfinished/*/.begun")):
            time.sleep(0.02)
        assert main([*LOCAL, "log"]) == 1
        assert "run: another replay or a stream is using this folder" in capsys.readouterr().err
        process.send_signal(stop)
        assert b"Traceback" not in process.communicate()[1]
    assert process.returncode == (-stop if stop == signal.SIGKILL else 130)
    assert earlier.items() <= contents().items() if stop == signal.SIGKILL else earlier == contents()
    assert main([*LOCAL, "log"]) == 0
    assert not Path("run/.unfinished").exists()


def test_a_replay_whose_shards_were_removed_replaces_nothing(earlier, monkeypatch):
    finish = RunFolder.finish

    def after_a_removal(folder, *arguments, **keys):
        Path(folder.unfinished, ".begun").unlink()
        return finish(folder, *arguments, **keys)

    monkeypatch.setattr(RunFolder, "finish", after_a_removal)
    assert main([*LOCAL, "log"]) == 1
    assert contents() == earlier


def test_prepare_and_demo_leave_no_file_cut_short(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("pipelines.cli.demo.REQUESTS", 100)
    Path("export.csv").write_text("mode,cost\n" + "road,1\n" * 100)
    Path("log").write_text("An earlier log.")
    before = contents(".")
    with files_of_at_most(3000):
        assert main(["prepare", "export.csv", "--out=log", "--channel=mode", "--cost=cost"]) == 1
        assert contents(".") == before
        assert main(["demo"]) == 1
    assert list(contents("demo")) == ["demo/pools.toml"]
    paths = [line.split(": ")[1] for line in capsys.readouterr().err.splitlines()]
    assert paths == ["log", "demo/requests.jsonl"]
