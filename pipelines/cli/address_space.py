"""Run under `ulimit -v`, which counts the memory that libraries reserve for each thread and never touch."""

import os
import sys

_M_ARENA_MAX = -8  # glibc's name for it
_THRIFTY = {
    "OPENBLAS_NUM_THREADS": "1",  # a buffer and a stack for every core, in NumPy's copy and in SciPy's
    "ARROW_DEFAULT_MEMORY_POOL": "system",  # its own reserves a gibibyte at once
    "MALLOC_ARENA_MAX": "1",  # 64 MiB for every thread; this variable reaches only the workers that start later
}


def reserve_little_if_capped() -> None:
    """Call it before NumPy or Arrow is imported. With no cap it changes nothing, since threads then run faster."""
    if sys.platform != "linux":
        return
    import resource

    if resource.getrlimit(resource.RLIMIT_AS)[0] == resource.RLIM_INFINITY:
        return
    import ctypes

    os.environ.update(_THRIFTY | os.environ)
    if mallopt := getattr(ctypes.CDLL(None), "mallopt", None):
        mallopt(_M_ARENA_MAX, 1)
