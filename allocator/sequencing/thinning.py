"""Keep a sample within a number of bytes, in a way that does not depend on how the log was cut into blocks.

Each request has a rank in (0, 1] that follows from its position, and is kept if that is at most the sample's `share`.
The share is the largest power of STEP at which the sample fits. More requests only make a sample larger, so lowering
the share whenever it no longer fits ends at the same one, however many requests come at a time.
"""

from allocator.kernels.compilation import Floats, Longs

STEP = 0.75  # Nearer to 1 leaves a larger sample, but copies it more often.
SEGMENT_BYTES = 1 << 18  # A sample's segments are merged up to this size, so that the state has few parts.


def fitting_share(ranks: Floats, sizes: Longs, share: float, most_bytes: int) -> float:
    """Lower `share` until the requests of these ranks and sizes that it keeps take at most `most_bytes`."""
    while sizes[ranks <= share].sum() > most_bytes:
        share *= STEP
    return share
