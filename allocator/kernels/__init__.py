"""What compiled kernels share: how Numba compiles and caches them, and their low-level helpers."""
