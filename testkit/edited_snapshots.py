"""Make snapshots that have a valid checksum but edited parts, which `restore` must either refuse or survive."""

import io
import json
import struct
import tempfile
from datetime import date
from functools import cache
from pathlib import Path
from typing import Any

from allocator.api import Allocator
from allocator.contracts.policy_names import BUILT_IN
from allocator.contracts.pool import Pool
from allocator.state.packing import Parts
from allocator.state.snapshot import seal, unseal

EDIT = struct.Struct("<BBHB")  # An edit has a part, a kind, an offset, and the number of following bytes to put there.
# Each kind of edit has the byte values from its own to the next.
OVERWRITE, INSERT, CUT, SWAP, DROP = 0, 170, 190, 210, 250
_RESOURCES: Any = {"a": {"floor": 20, "cap": 300, "max_use": 1}, "b": {"floor": "5%", "max_use": 1}}
_FURTHER: Any = {
    "a": {"floor": 20, "rebate": 9, "limits": [{"per": "user", "period": "day", "cap": 6}]},
    "b": {"floor": "15% of a", "priority": 1},
}
_CONTROLS = [
    {"id": "a1", "amend": {"a": {"cap": 250}, "c": {"cap": 5}}},
    {"id": "c1", "adjust": {"revenue": 4.25, "uses": {"a": -1}}},
]
_STOP = 102  # At this request a first stage has ended, and its estimate is not yet due.


def restore_edited(data: bytes) -> None:
    """Restore an edited snapshot and use it. The first byte picks a real snapshot, and the rest are the edits."""
    edits, states = io.BytesIO(data), real_states()
    parts = dict(states[int.from_bytes(edits.read(1)) % len(states)])
    names = sorted(parts)
    while len(header := edits.read(EDIT.size)) == EDIT.size:
        which, how, place, size = EDIT.unpack(header)
        name, new = names[which % len(names)], edits.read(size % 16)
        old = parts.pop(name, b"")
        at = place % (len(old) + 1)
        if how < SWAP:
            kept = at + len(new) if how < INSERT else at if how < CUT else len(old)
            parts[name] = old[:at] + new + old[kept:]
        elif how < DROP:
            parts[name] = states[place % len(states)].get(name, old)
    allocator = Allocator.restore(seal(parts))
    allocator.status()
    allocator.decide_many([{"id": "x2", "cancel": 31}, *_requests(_STOP - 5, 2 * _STOP)])
    allocator.status()
    allocator.snapshot()


def seeds() -> list[bytes]:
    """Return one starting input for the fuzzer for each real snapshot."""
    return [bytes([state]) + EDIT.pack(state, OVERWRITE, 0, 0) * 2 for state in range(len(real_states()))]


@cache
def real_states() -> list[Parts]:
    """Return the parts of real snapshots: each policy's on a counted horizon, then those of other kinds of pool."""
    known: Any = {"max_revenue": 9, "epsilon": 0.25, "margin": 0.2, "optimum": 1500}
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "distribution.jsonl")
        log.write_text("\n".join(map(json.dumps, _requests(0, 20))))
        pools = [Pool("p", _RESOURCES, requests=400, policy=name, distribution=str(log), **known) for name in BUILT_IN]
        pools += [Pool("p", _RESOURCES, period="day"), Pool("p", _RESOURCES, end="2026-03-20", timezone="Asia/Tokyo")]  # type: ignore[arg-type]
        allocators = [Allocator(pool) for pool in pools]
    for allocator in allocators:
        allocator.decide_many([*_requests(0, _STOP), *_CONTROLS])
    states = [unseal(allocator.snapshot()) for allocator in (*allocators, Allocator(pools[0]), Allocator(pools[-1]))]
    for number in (5000, _STOP):  # The first is a stray, and the pool goes back at the second.
        allocators[-2].decide_many(_requests(number, number + 1))
        states.append(unseal(allocators[-2].snapshot()))
    further = Allocator(Pool("p", _FURTHER, period="day", cancellable=100))
    further.decide_many([*_requests(0, _STOP), *_CONTROLS, {"id": "x1", "cancel": 30}])
    states.append(unseal(further.snapshot()))
    matched = Allocator(Pool("p", _RESOURCES, end=date(2026, 3, 20), channels={"a": [{"if user": "<2", "revenue": 8}]}))
    event = {"id": "t1", "channels": {"c": [{"if user": "not 1|x", "cost": "2 * user", "uses b": 1}]}}
    matched.decide_many([*(request | {"actual": "b"} for request in _requests(0, _STOP)), *_CONTROLS, event])
    return [*states, unseal(matched.snapshot())]


@cache
def _requests(first: int, stop: int) -> list[dict[str, Any]]:
    return [
        {
            "id": number,
            "time": 1772978700 + 900 * number,
            "attributes": {"user": number % 5},
            "options": [
                {"channel": "a", "revenue": number % 7, "uses": {"a": 1}},
                {"channel": "b", "revenue": number % 5, "uses": {"a": 0.25, "b": 0.5}},
                *[{"channel": "c", "revenue": 9, "uses": {"c": 1}}] * (number > _STOP),
            ],
        }
        for number in range(first, stop)
    ]
