"""Measure a stream's CPU time for each request of a backlog, with many pools and with one."""

import tempfile
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from pipelines.kafka.settings import KafkaSettings
from services.kafka import Broker
from testkit.processes import as_from_a_shell
from testkit.stream_workload import StreamSite, messages_of, pool_of

_MARKET = "carriers"


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    pools, requests = (10, 2_000) if quick else (1_000, 1_000_000)
    with Broker() as broker, tempfile.TemporaryDirectory() as folder:
        sites = [_backlog(KafkaSettings(broker.address), Path(folder), count, requests) for count in (1, pools)]
        # The default policy solves several small LPs in each pool's first requests. Dual descent shows the rest.
        for policy in ("adaptive",) if quick else ("adaptive", "dual-descent"):
            one, many = (_microseconds(site, policy, requests, quick) for site in sites)
            shape = f"A stream's CPU for each of {requests:,} requests, {pools:,} new pools against one, `{policy}`"
            yield shape, f"{many:.1f} against {one:.1f} µs: {many / one:.1f} times", "at most 5 times"


def _backlog(kafka: KafkaSettings, folder: Path, pools: int, requests: int) -> StreamSite:
    """Fill a topic with the whole horizon of each pool. The pools take turns."""
    each, names = requests // pools, [f"pool-{number}" for number in range(pools)]
    site = StreamSite(kafka, folder, (pool_of(_MARKET, each, name) for name in names))
    logs = [messages_of(_MARKET, each, name, shift) for shift, name in enumerate(names)]
    site.send(chain.from_iterable(zip(*logs, strict=True)))
    return site


def _microseconds(site: StreamSite, policy: str, requests: int, quick: bool) -> float:
    """Count the CPU time of all threads from when the stream is ready until it has committed the last answer."""
    flags = "--policy", policy, "--metrics-port", 0
    with site.stream(policy, *flags, prepare=None if quick else as_from_a_shell) as stream:
        stream.until_it_says("Ready")
        began = stream.cpu_seconds()
        stream.until_it_has_answered(requests, pause=0.05 if quick else 2)
        return max(stream.cpu_seconds() - began, 0.01) / requests * 1e6
