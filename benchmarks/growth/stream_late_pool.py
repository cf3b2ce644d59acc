"""Measure a quiet pool's latency in a stream, alone and while another pool's LP takes ten seconds."""

import tempfile
import time
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from allocator.kernels.compilation import Floats
from allocator.policies.adaptive.policy import Adaptive
from allocator.sequencing.stages import Sample
from benchmarks.stream.latency import JAVA_OPTIONS, paced_latencies, warm_broker
from pipelines.kafka.settings import KafkaSettings
from services.kafka import Broker
from testkit.stream_workload import StreamSite, messages_of, pool_of

_RUN, _RATE = "late", 200
_QUIET_HORIZON = 1_000_000


def rows(quick: bool) -> Iterator[tuple[str, str, str]]:
    """Take turns: the quiet pool alone, and beside another that ends its last stage and gets more requests."""
    seconds, turns, horizon = (0.3, 1, 400) if quick else (10, 3, 100_000)
    count, names = int(seconds * _RATE), [f"slow-{turn}" for turn in range(turns)]
    pools = [pool_of("carriers", _QUIET_HORIZON, "quiet"), *(pool_of("campaigns", horizon, name) for name in names)]
    quiet = messages_of("carriers", _QUIET_HORIZON, "quiet")
    slow = [messages_of("campaigns", horizon, name) for name in names]
    alone, beside = [], []
    with Broker(java_options=JAVA_OPTIONS) as broker, tempfile.TemporaryDirectory() as folder:
        site = StreamSite(KafkaSettings(broker.address), Path(folder), pools)
        if not quick:
            warm_broker(site.kafka, Path(folder))
        # The quiet pool is past its early stages, and each of the others is one request short of its last LP.
        site.send(chain(*(islice(log, horizon // 2 - 1) for log in (quiet, *slow))))
        with site.stream(_RUN, "--metrics-port", 0, prepare=partial(_prolong_last_lps, seconds)) as stream:
            stream.until_it_says("Ready")
            stream.until_it_has_answered((turns + 1) * (horizon // 2 - 1), pause=0.1)
            for log in slow:
                alone.append(paced_latencies(site, stream, _RUN, list(islice(quiet, count)), _RATE))
                both = list(chain.from_iterable(zip(islice(log, count), islice(quiet, count), strict=True)))
                latencies = paced_latencies(site, stream, _RUN, both, 2 * _RATE)
                if latencies[0] < seconds:
                    raise RuntimeError("The slow pool's LP did not begin with its first request.")
                beside.append(latencies[1::2])
    own, shared = (1000 * np.quantile(np.concatenate(each), 0.99) for each in (alone, beside))
    shape = f"A quiet pool's p99 in a stream while another's LP takes {seconds:g} s, against its p99 alone"
    yield shape, f"{shared:.0f} against {own:.0f} ms: {shared / own:.1f} times", "at most 2 times"


def _prolong_last_lps(seconds: float) -> None:
    """Make a slow pool solve its last LP again and again, so that it takes so long on any machine."""
    estimate = Adaptive.estimate

    def prolonged(policy: Adaptive, sample: Sample) -> dict[str, Floats]:
        end, stages = 0, 0
        while stage := policy.stage(stages, end):
            end, stages = stage.end, stages + 1
        until = time.monotonic() + seconds * (sample.pool != "quiet" and sample.stage == stages - 1)
        while time.monotonic() < until:
            estimate(policy, sample)
        return estimate(policy, sample)

    Adaptive.estimate = prolonged  # type: ignore[method-assign, assignment]
