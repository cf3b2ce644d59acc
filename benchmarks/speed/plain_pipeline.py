"""Run the peer on Beam, which parses JSON and decides greedily in a stateful DoFn, one request per element."""

import json
import math
import sys
import tomllib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import apache_beam as beam
from apache_beam.transforms.userstate import ReadModifyWriteStateSpec

USED = ReadModifyWriteStateSpec("used", beam.coders.FastPrimitivesCoder())


class Greedy(beam.DoFn):
    def __init__(self, caps: dict[str, float]) -> None:
        self.caps = caps

    def process(self, keyed: tuple[str, Any], state: Any = beam.DoFn.StateParam(USED)) -> Iterator[dict[str, Any]]:
        (pool, request), used = keyed, state.read() or dict.fromkeys(self.caps, 0.0)
        best: dict[str, Any] = {"channel": None, "revenue": 0.0, "uses": {}}
        for option in request["options"]:
            if option["revenue"] > best["revenue"] and all(
                used[name] + amount <= self.caps[name] for name, amount in option["uses"].items()
            ):
                best = option
        for name, amount in best["uses"].items():
            used[name] += amount
        state.write(used)
        yield {"id": request["id"], "pool": pool, "channel": best["channel"], "revenue": best["revenue"]}


def by_pool(line: str) -> tuple[str, Any]:
    request = json.loads(line)
    return request["pool"], request


def main(case: Path, out: str) -> None:
    (pool,) = tomllib.loads((case / "pools.toml").read_text(encoding="utf-8"))["pools"].values()
    caps = {name: terms.get("cap", math.inf) for name, terms in pool["resources"].items()}
    with beam.Pipeline("FnApiRunner") as pipeline:
        requests = pipeline | beam.io.ReadFromText(str(case / "requests.jsonl")) | beam.Map(by_pool)
        requests | beam.ParDo(Greedy(caps)) | beam.Map(json.dumps) | beam.io.WriteToText(out)


if __name__ == "__main__":
    main(Path(sys.argv[1]), sys.argv[2])
