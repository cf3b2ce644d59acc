import json
import os
import subprocess
import sys
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pytest

from allocator import Allocator
from pipelines.cli import main
from pipelines.jobs.segments import run_segment
from tests.markets import decided, market, read_lines, used_by, write_log, write_pools

LOCAL, BEAM = ["--engine", "local"], []
THREADS = ["--direct_num_workers=2", "--direct_running_mode=multi_threading"]
PROCESSES = ["--direct_num_workers=2", "--direct_running_mode=multi_processing"]
on_both_engines = pytest.mark.parametrize("engine", [LOCAL, BEAM], ids=["local", "beam"])


def replay(folder, pools, logs, *flags):
    paths = [str(write_log(folder / f"{len(logs) - place}.jsonl", log)) for place, log in enumerate(logs)]
    return main(
        [
            "replay",
            *paths,
            "--pools",
            str(write_pools(folder / "pools.toml", *pools)),
            "--out",
            str(folder / "run"),
            *flags,
        ]
    )


def summary(folder):
    return json.loads((folder / "run/summary.json").read_text())


@pytest.mark.parametrize(
    ("engine", "seed"),
    [(LOCAL, 0), (LOCAL, 1), (BEAM, 2), (BEAM, 3), (THREADS, 4), (THREADS, 5), (PROCESSES, 6)],
    ids=lambda value: " ".join(value) if isinstance(value, list) else None,
)
def test_interleaved_pools_in_several_files_each_get_what_they_get_alone(tmp_path, monkeypatch, engine, seed):
    rng = np.random.default_rng(seed)
    chunk_bytes = int(rng.integers(10_000, 60_000))
    monkeypatch.setattr("allocator.formats.byte_stream.BUFFER_BYTES", chunk_bytes)
    monkeypatch.setattr("pipelines.jobs.replay_job.CHUNKS_PER_SEGMENT", 600_000 // chunk_bytes)  # This makes two.
    markets = [market(seed, 1500, "a"), market(seed + 1, 500, "b", policy="dual-descent"), market(seed + 2, 900, "c")]
    logs = [iter(records) for _, records in markets]
    mixed = [next(logs[index]) for index in rng.permutation(np.repeat(range(3), [1500, 500, 900]))]
    first, second = sorted(rng.integers(0, len(mixed), 2))
    files = [mixed[:first], mixed[first:second], mixed[second:]]

    assert replay(tmp_path, [pool for pool, _ in markets], files, *engine) == 0
    assert read_lines(tmp_path / "run/assignments.jsonl") == [a for pool, log in markets for a in decided(pool, log)]


def test_successive_pipelines_write_the_local_engines_run_folder(tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.jobs.replay_job.CHUNKS_PER_SEGMENT", 2)
    pool, records = market(4, 1000)
    logs = [records[:30], [b"{", *records[30:200]], records[200:500], [records[0], *records[500:900]], records[900:]]

    def written(engine):
        assert replay(tmp_path, [pool], logs, *engine) == 0
        return {path.name: path.read_bytes() for path in (tmp_path / "run").rglob("*") if path.is_file()}

    def bound(engine):
        assert replay(tmp_path, [pool], logs, *engine) == 0
        return summary(tmp_path)["pools"]["market"]["bound"]

    assert written([*BEAM, "--no-bound"]) == written([*LOCAL, "--no-bound"])
    assert summary(tmp_path)["dead_letters"] == 2
    assert bound(BEAM) == pytest.approx(bound(LOCAL), rel=1e-9)  # The engines sum it in other groups.


def test_a_segment_ends_at_its_limit_of_chunks_or_of_dead_letters(tmp_path, monkeypatch):
    segments = []

    def recorded(allocate, chunks, *rest):
        chunks = list(chunks)
        segments.append([chunk.number for chunk in chunks])
        return run_segment(allocate, chunks, *rest)

    monkeypatch.setattr("pipelines.jobs.replay_job.run_segment", recorded)
    monkeypatch.setattr("pipelines.jobs.replay_job.CHUNKS_PER_SEGMENT", 3)
    monkeypatch.setattr("pipelines.jobs.replay_job.DEAD_LETTERS_PER_SEGMENT", 2)
    pool, records = market(0, 5)
    assert replay(tmp_path, [pool], [[records[0], b"{", b"{"], *([record] for record in records[1:])]) == 0
    assert segments == [[0], [1, 2, 3], [4]]


@on_both_engines
def test_the_summary_agrees_with_the_log_and_the_state_goes_on(tmp_path, engine):
    pool, records = market(1, 2000)
    assert replay(tmp_path, [pool], [records], *engine, "--strict") == 0
    assignments, written = read_lines(tmp_path / "run/assignments.jsonl"), summary(tmp_path)
    status = written["pools"]["market"]
    assert (written["format"], written["requests"], written["dead_letters"]) == (1, 2000, 0)
    assert status["revenue"] == pytest.approx(sum(a["revenue"] for a in assignments), rel=1e-12)
    assert {name: r["used"] for name, r in status["resources"].items()} == pytest.approx(used_by(records, assignments))
    assert (status["floors_missed"], status["caps_broken"], status["warnings"]) == (0, 0, [])
    assert 0.98 < status["ratio"] == status["revenue"] / status["bound"] < 1
    assert (
        Allocator.restore((tmp_path / "run/state/0.pool").read_bytes()).decide({"id": "n", "options": []}).seq == 2000
    )


@on_both_engines
def test_each_bad_record_is_one_dead_letter_and_changes_nothing_else(tmp_path, engine):
    pool, records = market(2, 400)
    option = b'{"id": "x", "options": [{"channel": "channel_a", "revenue": %s, "uses": {"channel_a": %s}}]}'
    bad = [
        (b'{"id": "x", "options": [', "bad_json"),
        (b'{"id": "x", "options": [{"channel": "channel_a"}]}', "bad_field"),
        (option % (b"NaN", b"1"), "bad_field"),
        (option % (b"1", b"-1"), "bad_field"),
        (b'{"id": "x", "pool": "markte", "options": []}', "unknown_pool"),
        (json.dumps(records[3]).encode(), "duplicate"),
        (b'{"id": "caf\xe9", "options": []}', "bad_json"),
        (b'{"id": "x", "options": [], "note": "%s"}' % (b"a" * (2 << 20)), "too_large"),
    ]
    log = list(records)
    for place, (raw, _) in enumerate(bad, 1):
        log.insert(40 * place - 1, raw)

    assert replay(tmp_path, [replace(pool, requests=None)], [log], *engine, "--strict") == 3
    letters = read_lines(tmp_path / "run/dead_letters.jsonl")
    kept = [letter["raw"].encode() if "raw" in letter else b64decode(letter["raw_base64"]) for letter in letters]
    assert list(zip(kept, [letter["reason"] for letter in letters], strict=True)) == bad
    assert [letter["source"] for letter in letters] == [f"{tmp_path}/1.jsonl:{40 * place}" for place in range(1, 9)]
    assert read_lines(tmp_path / "run/assignments.jsonl") == decided(pool, records)
    assert summary(tmp_path)["dead_letters"] == 8


@on_both_engines
def test_an_empty_log_misses_its_floors_and_says_why(tmp_path, engine):
    assert replay(tmp_path, [market(0, 100)[0]], [[]], *engine, "--strict") == 3
    status = summary(tmp_path)["pools"]["market"]
    assert (status["requests"], status["floors_missed"], status["bound"], status["ratio"]) == (0, 5, None, None)
    assert "The log ended after 0 of the horizon's 100" in status["warnings"][0]


def test_a_warm_start_gives_both_engines_the_earlier_prices(tmp_path):
    pool, records = market(3, 500)
    replay(tmp_path, [pool], [records], *LOCAL, "--no-bound")
    assert summary(tmp_path)["pools"]["market"]["bound"] is None
    prices = {name: r["price"] for name, r in summary(tmp_path)["pools"]["market"]["resources"].items()}
    expected = [json.loads(a.to_json()) for a in Allocator(pool, prices=prices).decide_many(records)]
    assert expected != decided(pool, records)
    (tmp_path / "run").rename(tmp_path / "earlier")
    for engine in (LOCAL, BEAM):
        replay(tmp_path, [pool], [records], *engine, "--warm-start", str(tmp_path / "earlier"))
        assert read_lines(tmp_path / "run/assignments.jsonl") == expected


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["missing.jsonl"], "missing.jsonl: no such file"),
        (["log.jsonl", "--pools", "missing.toml"], "missing.toml: cannot read the contracts"),
        (["log.jsonl", "--pools", "bad.toml"], "bad.toml:2: pools.p.resources.a: floor 9 is above cap 7"),
        (["log.jsonl", "--policy", "gredy"], 'Did you mean "greedy"?'),
        (["log.jsonl", "--no-bond"], 'Did you mean "--no-bound"?'),
        (["log.jsonl", "--direct_num_workers=two"], "invalid int value"),
        (["log.jsonl", "--engine", "local", "--direct_num_workers=2"], "unknown argument"),
        (["log.jsonl", "--runner=Flnk"], "Flnk"),
        (["log.jsonl", "--runner=PrismRunner", "--prism_location=nowhere"], "Check --prism_location"),
        (["log.jsonl", "--warm-start", "nowhere"], "nowhere: no summary.json"),
        (["log.jsonl", "--out", "log.jsonl"], "log.jsonl: cannot write there"),
        (["assignments.jsonl", "--out", "."], "would be replaced"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(tmp_path, monkeypatch, capsys, arguments, words):
    monkeypatch.chdir(tmp_path)
    pool, records = market(0, 10)
    write_pools(tmp_path / "pools.toml", pool)
    for name in ("log.jsonl", "assignments.jsonl"):
        write_log(tmp_path / name, records)
    (tmp_path / "bad.toml").write_text("[pools.p.resources]\na = { floor = 9, cap = 7 }\n")
    assert main(["replay", "--pools", "pools.toml", "--out", "run", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
    assert not (tmp_path / "run/summary.json").exists()


def test_the_demo_meets_the_floors_that_greedy_misses(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path)]) == 0
    ours, greedy = (
        json.loads((tmp_path / f).read_text())["pools"]["parcels"] for f in ("summary.json", "greedy/summary.json")
    )
    assert ours["floors_missed"] == 0 < greedy["floors_missed"]
    assert ours["ratio"] > 0.995
    assert f"{ours['ratio']:.2%}" in capsys.readouterr().out

    (tmp_path / "pools.toml").write_text("# mine\n")
    assert main(["demo", "--out", str(tmp_path)]) == 2
    assert (tmp_path / "pools.toml").read_text() == "# mine\n"


def test_help_imports_neither_beam_nor_the_compiler():
    code = "import sys\nfrom pipelines.cli import main\ntry: main(['--help'])\nfinally: print(*sys.modules)"
    modules = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "pipelines.cli.replay" in modules
    assert not {"apache_beam", "numba"} & set(modules)


def test_an_output_encoding_that_lacks_a_character_ends_in_no_traceback(tmp_path):
    pool, records = market(0, 20, "東京")
    files = write_log(tmp_path / "log.jsonl", records), "--pools", write_pools(tmp_path / "pools.toml", pool)
    command = [sys.executable, "-m", "pipelines.cli", "replay", *files, "--engine=local", f"--out={tmp_path / 'run'}"]
    run = subprocess.run(command, env=os.environ | {"PYTHONIOENCODING": "ascii"}, capture_output=True, text=True)
    assert (run.returncode, run.stdout[:13]) == (0, "?? (adaptive)"), run.stderr
