from dataclasses import replace

import pytest

from tests.markets import market, read_lines


@pytest.mark.parametrize("engine", ["local", "beam"])
def test_an_explanation_accounts_for_the_decision_and_changes_none(ask, tmp_path, engine):
    pool, records = market(2, 500)
    pool = replace(pool, resources={**pool.resources, "channel_a": {"cap": 0}})
    for name, flags in (("plain", ["--engine", "local"]), ("explained", ["--engine", engine, "--explain"])):
        assert ask("replay", pool, records, "--no-bound", "--out", str(tmp_path / name), *flags)[0] == 0
    explained = read_lines(tmp_path / "explained/assignments.jsonl")
    for assignment, record in zip(explained, records, strict=True):
        options = assignment.pop("explain")
        assert [(o["channel"], o["revenue"]) for o in options] == [
            (o["channel"], o["revenue"]) for o in record["options"]
        ]
        assert all(o["blocked_by"] == "channel_a" for o in options if o["channel"] == "channel_a")
        best = max((o for o in options if "blocked_by" not in o), key=lambda o: o["score"], default=None)
        if assignment["channel"]:
            assert assignment["channel"] == best["channel"]
        else:
            assert best is None or best["score"] < 0
    assert explained == read_lines(tmp_path / "plain/assignments.jsonl")
