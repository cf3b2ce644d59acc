from pipelines.cli import main
from tests.integration.own_network import in_own_network, prism_flag
from tests.markets import decided, market, read_lines, write_log, write_pools


@in_own_network
def test_successive_pipelines_on_prism_decide_as_the_library(tmp_path, monkeypatch):
    monkeypatch.setattr("pipelines.jobs.replay_job.CHUNKS_PER_SEGMENT", 2)
    (a, of_a), (b, of_b) = market(0, 1000, "a"), market(1, 500, "b")
    parts = [of_a[:30], of_b[:200], of_a[30:600], of_b[200:], of_a[600:]]
    logs = [str(write_log(tmp_path / f"{place}.jsonl", part)) for place, part in enumerate(parts)]
    flags = [f"--pools={write_pools(tmp_path / 'pools.toml', a, b)}", f"--out={tmp_path}/run"]

    assert main(["replay", *logs, *flags, "--runner=PrismRunner", prism_flag()]) == 0
    assert read_lines(tmp_path / "run/assignments.jsonl") == [*decided(a, of_a), *decided(b, of_b)]
