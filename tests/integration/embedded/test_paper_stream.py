"""The paper's policies give the library's assignments in a stream."""

import json

from pipelines.cli import main
from tests.markets import read_lines, write_log, write_paper_pools


def test_a_stream_that_is_restarted_decides_as_the_library(tmp_path, broker, new_topic, read_committed):
    (pools, _, expected), requests, output = write_paper_pools(tmp_path), new_topic(2), new_topic()
    records, kafka = read_lines(tmp_path / "log.jsonl"), ["--brokers", broker.address]
    stream = ["stream", *kafka, "--pools", pools, "--input", requests, "--output", output]
    for part in (records[:1000], records[1000:]):
        assert main(["send", str(write_log(tmp_path / "part.jsonl", part)), *kafka, "--topic", requests]) == 0
        assert main([*stream, "--state", str(tmp_path / "state"), "--max-requests", str(len(part))]) == 0
    found = [json.loads(record.value) for record in read_committed(output, len(expected))]
    assert sorted(found, key=lambda assignment: assignment["pool"]) == expected
