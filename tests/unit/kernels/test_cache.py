import os
import subprocess
import sys
from pathlib import Path

import pytest

OUTER = """
from allocator.kernels.compilation import kernel
from inner import STEP, times

@kernel
def outer(number):
    return times(number) + STEP
"""
INNER = """
from allocator.kernels.compilation import inlined
STEP = {step}

@inlined
def times(number):
    return number * {factor}
"""
RUN = "import sys, outer; print(outer.outer(10), len(outer.outer.stats.cache_hits), 'scipy.linalg' in sys.modules)"


@pytest.fixture
def run(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)

    def run(step=1, factor=2, **variables):
        (tmp_path / "inner.py").write_text(INNER.format(step=step, factor=factor))
        environment = os.environ | {"PYTHONPATH": str(Path(__file__).parents[3]), "NUMBA_CACHE_DIR": ""} | variables
        output = subprocess.check_output([sys.executable, "-B", "-c", RUN], cwd=tmp_path, env=environment, text=True)
        return output.split()

    return run


def test_a_kernel_is_loaded_without_the_compiler_until_a_part_in_another_file_changes(run):
    assert run()[:2] == ["21", "0"]
    assert run() == ["21", "1", "False"]
    assert run(factor=3)[:2] == ["31", "0"]


def test_a_damaged_cache_is_replaced(run, tmp_path):
    run()
    for path in (tmp_path / "__pycache__").iterdir():
        path.write_bytes(path.read_bytes()[:40])
    assert [run()[:2], run()[:2]] == [["21", "0"], ["21", "1"]]


def test_a_kernel_runs_where_no_folder_can_be_written(run, tmp_path):
    """A file in each folder's place stops even the superuser."""
    for name in ("__pycache__", "home"):
        (tmp_path / name).touch()
    assert run(HOME=str(tmp_path / "home"), XDG_CACHE_HOME=str(tmp_path / "home"))[:2] == ["21", "0"]
