"""Let the command run under `ulimit -v`, which counts memory that libraries reserve and never touch."""

import os
import sys

_M_ARENA_MAX = -8  # This is glibc's number for the `mallopt` parameter of that name.
_LOW_RESERVATION_SETTINGS = {
    "OPENBLAS_NUM_THREADS": "1",  # NumPy's copy and SciPy's each reserve a buffer and a stack for every core.
    "ARROW_DEFAULT_MEMORY_POOL": "system",  # Arrow's own pool reserves a gibibyte at once.
    "MALLOC_ARENA_MAX": "1",  # Each thread's arena takes 64 MiB. The variable reaches only processes that start later.
}


def reserve_little_if_capped() -> None:
    """Make libraries reserve less if the address space is capped. Call it before NumPy or Arrow is imported.

    With no cap it changes nothing, since threads run faster with the defaults.
    """
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    import ctypes

    os.environ.update(_LOW_RESERVATION_SETTINGS | os.environ)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
