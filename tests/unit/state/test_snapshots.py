import struct

import numpy as np
import pytest

from allocator import Allocator, InputError
from allocator.state.packing import pack
from allocator.state.snapshot import FORMAT
from tests.markets import market


@pytest.fixture(scope="module")
def snapshot():
    pool, records = market(1)
    allocator = Allocator(pool)
    allocator.decide_many(records[:333])
    return allocator.snapshot()


def test_a_damaged_snapshot_is_refused(snapshot):
    for place in np.random.default_rng(0).integers(0, len(snapshot), 50):
        flipped = bytearray(snapshot)
        flipped[place] ^= 1
        for damaged in (flipped, snapshot[:place]):
            with pytest.raises(InputError, match="snapshot"):
                Allocator.restore(damaged)


def test_a_snapshot_from_a_later_release_asks_for_an_upgrade(snapshot):
    later = snapshot.replace(b"\n" + struct.pack("<I", FORMAT), b"\n" + struct.pack("<I", FORMAT + 1), 1)
    with pytest.raises(InputError, match="Upgrade"):
        Allocator.restore(later)


def test_a_numpy_scalar_is_packed_as_the_plain_value():
    assert pack([np.float64(1.5), np.int64(2), np.True_]) == pack([1.5, 2, True])
