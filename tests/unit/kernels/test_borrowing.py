from typing import NamedTuple

import numba
import numpy as np

from allocator.kernels.compilation import inlined, kernel
from allocator.kernels.prefetch import prefetch


class Arrays(NamedTuple):
    source: np.ndarray
    target: np.ndarray


def add(text, arrays, times=2):
    for index, byte in enumerate(text):
        prefetch(arrays.source, index + 1_000_000)
        arrays.target[index] = times * arrays.source[index] + byte


def test_a_kernel_reads_bytes_and_strided_arrays_and_writes_to_the_callers_memory():
    arrays = Arrays(np.arange(6.0)[::2], np.zeros(3))
    kernel(add)(b"\x01\x02\x03", arrays)
    assert arrays.target.tolist() == [1, 6, 11]


@inlined
def _larger(arrays, index):
    return arrays.source if arrays.source[index] > arrays.target[index] else arrays.target


def sum_of_larger(arrays):
    total, larger = 0.0, arrays.source
    for index in range(len(arrays.source)):
        if larger[index] < 5:
            larger = _larger(arrays, index)
        total += larger[index]
    return total


def test_references_are_counted_only_as_a_kernel_begins_and_not_in_its_loop(monkeypatch):
    def counts_after_the_first_branch(compiled):
        assert compiled(Arrays(np.array([1.0, 5.0]), np.array([2.0, 3.0]))) == 7
        (code,) = compiled.inspect_llvm().values()
        return code.partition("\n}\n")[0].partition("\n  br ")[2].count("@NRT_incref")

    monkeypatch.setattr("allocator.kernels.compilation.cache_folder", lambda _: None)  # A loaded kernel has no IR.
    assert counts_after_the_first_branch(numba.njit(sum_of_larger)) > 0
    assert counts_after_the_first_branch(kernel(sum_of_larger)) == 0
