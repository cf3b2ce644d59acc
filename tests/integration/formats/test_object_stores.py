"""Read and write URLs, against Moto's S3 server and an emulator of Cloud Storage on loopback."""

import gzip
import json
import pickle
import socket
import subprocess
import sys
import time
from datetime import timedelta

import pyarrow
import pyarrow.parquet
import pytest

from allocator.formats.files import AnyFiles
from pipelines.cli import main
from tests.markets import decided, market, write_log, write_pools


def lines_of(content):
    return [json.loads(line) for line in content.splitlines()]


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_replay_reads_from_s3_and_writes_there(tmp_path, bucket, engine):
    pool, records = market(1, 900)
    pools = bucket.put("pools.toml", write_pools(tmp_path / "pools.toml", pool).read_bytes())
    bucket.put("logs/1.jsonl", write_log(tmp_path / "1", records[:300]).read_bytes())
    bucket.put("logs/2.jsonl.gz", gzip.compress(write_log(tmp_path / "2", [*records[300:600], b"junk"]).read_bytes()))
    last = bucket.put("odd [name].jsonl", write_log(tmp_path / "3", records[600:]).read_bytes())
    bucket.put("run/state/7.pool", b"an earlier run's")
    bucket.put("run/summary.json.old", b"the user's")

    call = ["replay", f"{bucket.url}/logs/*", last, "--pools", pools, "--out", f"{bucket.url}/run", "--engine", engine]
    assert main(call) == 0

    assert lines_of(bucket.get("run/assignments.jsonl")) == decided(pool, records)
    (letter,) = lines_of(bucket.get("run/dead_letters.jsonl"))
    assert letter["source"] == f"{bucket.url}/logs/2.jsonl.gz:301"
    assert json.loads(bucket.get("run/summary.json"))["pools"]["market"]["ratio"] > 0.9
    assert {key.removeprefix("run/") for key in bucket.listing() if key.startswith("run/")} == {
        *("assignments.jsonl", "dead_letters.jsonl", "summary.json", "report.html", "state/0.pool", "summary.json.old"),
        *("", "state/"),  # Arrow marks a folder with an empty object when it removes a file from it.
    }


def test_a_folder_in_s3_survives_a_failed_replay_and_takes_one_replay_at_a_time(tmp_path, bucket, capsys, monkeypatch):
    pool, records = market(1, 20)
    log, out = write_log(tmp_path / "log", records), f"{bucket.url}/run"
    call = [
        "replay",
        str(log),
        f"--pools={write_pools(tmp_path / 'pools.toml', pool)}",
        f"--out={out}",
        "--engine=local",
    ]
    assert main(call) == 0
    earlier = {key: bucket.get(key) for key in bucket.listing()}
    with AnyFiles().lock(out):
        assert main(call) == 1
    assert "another replay is using this folder" in capsys.readouterr().err

    bucket.put("run/.lease-of-a-killed-replay", b"")
    monkeypatch.setattr("allocator.formats.object_stores.LEASE", timedelta(0))
    monkeypatch.setattr("allocator.formats.object_stores._RENEWAL_SECONDS", 0.01)
    log.write_bytes(gzip.compress(log.read_bytes())[:-20])
    assert main(call) == 2
    assert {key: bucket.get(key) for key in bucket.listing()} == earlier


def test_a_parquet_log_a_sheet_of_resources_and_a_warm_start_come_from_s3_too(tmp_path, bucket):
    table = pyarrow.table({"id": ["a", "b"], "channel": ["van", "van"], "revenue": [1.0, 2.0], "van": [1, 1]})
    pyarrow.parquet.write_table(table, tmp_path / "log")
    log = bucket.put("log.parquet", (tmp_path / "log").read_bytes())
    pools = bucket.put("terms/pools.toml", b'[pools.p]\npolicy = "greedy"\nresources = "sheets/p.csv"\n')
    bucket.put("terms/sheets/p.csv", b"resource,cap\nvan,1\n")
    call = ["replay", log, "--pools", pools, "--engine", "local", "--no-bound", "--out"]
    assert main([*call, f"{bucket.url}/first"]) == 0
    assert bucket.get("first/dead_letters.jsonl") == b""
    assert main([*call, str(tmp_path / "second"), "--warm-start", f"{bucket.url}/first"]) == 0
    assert [each["reason"] for each in lines_of((tmp_path / "second/assignments.jsonl").read_bytes())] == [
        None,
        "at_cap",
    ]


@pytest.mark.parametrize(
    ("flag", "path", "told"),
    [
        ("log", "{bucket}/absent.jsonl", "{bucket}/absent.jsonl: no such file"),
        ("log", "{bucket}/logs", "this is a folder"),
        ("log", "ftp://logs/1.jsonl", "no file system for ftp://"),
        ("--pools", "{bucket}/absent.toml", "{bucket}/absent.toml: cannot read the contracts: no such file"),
        ("--pools", "{bucket}/logs/1.jsonl", "{bucket}/logs/1.jsonl:1: not valid TOML"),
        ("--out", "s3://no-such-bucket/run", "s3://no-such-bucket/run: cannot write there"),
    ],
)
def test_a_wrong_address_is_explained(tmp_path, bucket, capsys, flag, path, told):
    pool, records = market(1, 20)
    given = {
        "log": bucket.put("logs/1.jsonl", write_log(tmp_path / "1", records).read_bytes()),
        "--pools": str(write_pools(tmp_path / "pools.toml", pool)),
        "--out": str(tmp_path / "run"),
    } | {flag: path.format(bucket=bucket.url)}
    assert main(["replay", given.pop("log"), *(f"{k}={v}" for k, v in given.items()), "--engine=local"]) == 2
    assert told.format(bucket=bucket.url) in capsys.readouterr().err


def test_local_paths_need_no_beam(tmp_path):
    pool, records = market(1, 20)
    call = ["replay", write_log(tmp_path / "log", records), "--pools", write_pools(tmp_path / "pools.toml", pool)]
    program = "import sys; from pipelines.cli import main; sys.exit(main() or 'apache_beam' in sys.modules)"
    subprocess.run([sys.executable, "-c", program, *call, "--out", tmp_path / "run", "--engine=local"], check=True)


@pytest.mark.parametrize(
    ("pattern", "keys"),
    [
        ("logs/*.log", ["logs/1.log", "logs/22.log"]),
        ("logs/?.log", ["logs/1.log"]),
        ("logs/[!1]*.log", ["logs/22.log"]),
        ("*/*/*.log", ["logs/old/3.log"]),
        ("logs/**.log", ["logs/1.log", "logs/22.log", "logs/old/3.log"]),
        ("[1].log", ["[1].log"]),
        ("absent/*", []),
    ],
)
def test_a_glob_crosses_folders_only_with_two_stars(bucket, pattern, keys):
    for key in ("logs/22.log", "logs/1.log", "logs/1_log", "logs/old/3.log", "[1].log"):
        bucket.put(key, b"ab")
    assert list(AnyFiles().match(f"{bucket.url}/{pattern}").items()) == [(f"{bucket.url}/{key}", 2) for key in keys]


def test_a_file_too_large_for_one_copy_is_still_renamed(bucket, monkeypatch):
    monkeypatch.setattr("allocator.formats.object_stores._MOST_COPIED_BYTES", 3)
    AnyFiles().rename(bucket.put("old.gz", b"content"), f"{bucket.url}/new.gz")
    assert (bucket.listing(), bucket.get("new.gz")) == ({"new.gz"}, b"content")


def test_beams_s3_flags_win_over_the_variables_and_reach_a_worker(bucket, s3_server, monkeypatch):
    from pipelines.jobs.beam_options import beam_options

    url = bucket.put("log", b"content")
    monkeypatch.setenv("AWS_ENDPOINT_URL", f"{s3_server}/elsewhere")
    flags = {"endpoint_url": s3_server, "region_name": "us-east-1", "access_key_id": "a", "secret_access_key": "hidden"}
    beam_options([f"--s3_{name}={value}" for name, value in flags.items()])
    assert "hidden" not in repr(AnyFiles.default_s3_options)
    worker = "import pickle, sys; print(pickle.load(sys.stdin.buffer).open(sys.argv[1]).read().decode(), end='')"
    assert subprocess.check_output([sys.executable, "-c", worker, url], input=pickle.dumps(AnyFiles())) == b"content"


@pytest.fixture
def cloud_storage(tmp_path, monkeypatch, free_port):
    """Serve gs://logs from another process, because Arrow holds the GIL during some of its requests."""
    port = free_port()
    monkeypatch.setenv("STORAGE_EMULATOR_HOST", f"http://127.0.0.1:{port}")  # With this, the client is anonymous.
    monkeypatch.setenv("NO_PROXY", "127.0.0.1")
    flags = ["--host=127.0.0.1", f"--port={port}", "--in-memory", "--default-bucket=logs"]
    with subprocess.Popen([sys.executable, "-m", "gcp_storage_emulator", "start", *flags], cwd=tmp_path) as server:
        try:
            while True:
                assert server.poll() is None
                with socket.socket() as probe:
                    if probe.connect_ex(("127.0.0.1", port)) == 0:
                        break
                time.sleep(0.05)
            yield
        finally:
            server.kill()


def test_replay_reads_from_cloud_storage_and_writes_there(tmp_path, cloud_storage):
    (pool, records), files = market(1, 300), AnyFiles()
    for path in (write_pools(tmp_path / "pools.toml", pool), write_log(tmp_path / "1.jsonl", records)):
        with files.create(f"gs://logs/{path.name}") as file:
            file.write(path.read_bytes())

    call = ["replay", "gs://logs/*.jsonl", "--pools=gs://logs/pools.toml", "--out=gs://logs/run", "--engine=local"]
    assert main(call) == 0

    with files.open("gs://logs/run/assignments.jsonl") as file:
        assert lines_of(file.read()) == decided(pool, records)
    assert files.match("gs://logs/run/.unfinished/*") == {}
