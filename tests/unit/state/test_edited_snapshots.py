"""A snapshot with a valid checksum is still refused if its parts do not fit together."""

import random
from contextlib import suppress

import numpy as np
import pytest

from allocator import Allocator, InputError
from allocator.contracts.policy_names import BUILT_IN
from allocator.requests.options import Options
from allocator.state.packing import pack, unpack
from allocator.state.snapshot import seal
from testkit.edited_snapshots import EDIT, real_states, restore_edited

SAMPLE = "sequencer/stages/sample/0"


def state_of(policy):
    return real_states()[list(BUILT_IN).index(policy)]


def test_every_real_state_is_restored_as_it_was():
    for parts in real_states():
        assert Allocator.restore(seal(parts)).snapshot() == seal(parts)


@pytest.mark.parametrize(
    ("field", "change"),
    [
        ("resource", lambda resource: resource + 3),
        ("resource", lambda resource: resource - 1),
        ("resource", lambda resource: resource.astype(np.float64)),
        ("first_option", lambda first: first * 2),
        ("first_use", lambda first: first[::-1].copy()),
        ("amount", lambda amount: amount[:-1]),
        ("revenue", lambda revenue: revenue * np.nan),
        ("revenue", lambda revenue: revenue.tolist()),
    ],
)
def test_a_sample_that_a_kernel_would_read_past_is_refused(field, change):
    parts = state_of("adaptive")
    sample = unpack(parts[SAMPLE], Options)
    sample = sample._replace(**{field: change(getattr(sample, field))})
    with pytest.raises(InputError, match="do not fit together"):
        Allocator.restore(seal(parts | {SAMPLE: pack(sample)}))


@pytest.mark.parametrize(
    ("policy", "name", "part"),
    [
        ("adaptive", "sequencer/amendments", b'{"c": {}, "d": {}}'),
        ("adaptive", "sequencer/ids/7", bytes(8)),
        ("adaptive", "decider/accounts/used", bytes(8)),
        ("adaptive", "decider/totals/left", np.array([np.nan]).tobytes()),
        ("adaptive", "decider/totals/seen", np.array([-1]).tobytes()),
        ("known-distribution", "decider/table", b""),
        ("known-distribution", "decider/overall/types", np.array([1e9]).tobytes()),
        ("staged", "decider/overall/stage", np.array([99.0]).tobytes()),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_part_that_no_allocator_could_have_written_is_refused(policy, name, part):
    with pytest.raises(InputError, match="do not fit together"):
        Allocator.restore(seal(state_of(policy) | {name: part}))


def test_a_snapshot_that_lacks_an_estimate_which_is_due_is_refused():
    parts = state_of("adaptive")
    fewer = {name: part for name, part in parts.items() if not name.startswith("decider/estimates/")}
    assert len(fewer) < len(parts)
    with pytest.raises(InputError, match="do not fit together"):
        Allocator.restore(seal(fewer))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")  # Absurd prices may overflow.
def test_any_edited_snapshot_is_refused_or_goes_on_deciding():
    chance, survivors = random.Random(0), 0
    for _ in range(300):
        with suppress(InputError):
            restore_edited(chance.randbytes(1 + EDIT.size + 4))
            survivors += 1
    assert 0 < survivors < 300
