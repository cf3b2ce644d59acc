"""A checkpoint's size and time as requests go by, for a small pool and a large one."""

from itertools import islice
from statistics import median

import msgspec

from allocator.sequencing.deduplication import WINDOW
from services.flink import FlinkCluster
from testkit import generators
from testkit.flink_stream import FlinkStream
from testkit.markdown import header, row
from testkit.market import contracts_text

STEP = WINDOW // 2
_AT_REST = 3  # checkpoints after each step


def measure(flink: FlinkCluster, brokers: str, resources: int, requests: int) -> None:
    """The journal is rewritten whenever it outweighs the state twice over, so sizes rise and fall between bounds."""
    market = generators.campaigns(requests, 1, count=resources)
    contracts = flink.folder / f"{resources}.toml"
    contracts.write_text(contracts_text(market.pool), encoding="utf-8")
    lines = map(msgspec.json.encode, market.records())
    header("resources", "requests", "MB at rest", "seconds at rest", "most MB under load", "median seconds under load")
    with FlinkStream(flink, brokers, contracts, partitions=1) as stream:
        stream.start()
        seen = flink.rest.next_checkpoint(stream.job).id
        for sent in range(STEP, requests + 1, STEP):
            stream.send(islice(lines, STEP), lambda _: market.pool.name)
            stream.until_published(sent)
            loaded = [each for each in flink.rest.checkpoints(stream.job) if each.id > seen]
            rested = [flink.rest.next_checkpoint(stream.job) for _ in range(_AT_REST)]
            seen = rested[-1].id
            at_rest = f"{rested[-1].bytes / 1e6:.1f}", f"{median(each.seconds for each in rested):.2f}"
            most, usual = max(each.bytes for each in loaded), median(each.seconds for each in loaded)
            row(f"{resources:,}", f"{sent:,}", *at_rest, f"{most / 1e6:.1f}", f"{usual:.2f}")
