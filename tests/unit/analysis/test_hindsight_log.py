from dataclasses import replace

import numpy as np

from allocator.analysis.hindsight_log import reduced
from allocator.analysis.horizon_programs import hindsight_programs
from allocator.requests.options import join_options
from allocator.sequencing.sequenced_log import sequenced
from tests.markets import mid_flight


def test_a_reduced_log_has_a_block_for_each_window_and_gives_the_same_program():
    pool, records = mid_flight()
    served = {"floor": 400, "cap": 500, "pacing": "even", "start": "2026-03-03", "daily_cap": 100}
    records.insert(300, {"id": "event", "adjust": {"uses": {"served": 5}}})
    pool, log = sequenced(replace(pool, resources={"served": served}), records)
    short = reduced(step for steps in log for step in steps)
    assert len(short) < 15 < 100 < sum(map(len, log))
    ((whole, *_), (same, *_)) = ([each.program for each in hindsight_programs(pool, steps)] for steps in (log, [short]))
    arrays = [(each.floor, each.cap, *join_options(list(each.blocks))) for each in (whole, same)]
    np.testing.assert_equal(*arrays)
