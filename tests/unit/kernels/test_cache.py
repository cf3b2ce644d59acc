"""Run a small kernel in new processes, from a copy of the package, and see whether it is compiled or loaded.

A file in a folder's place stands for a read-only folder, because it stops even the superuser.
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import allocator

OUTER = """
from allocator.kernels.compilation import inlined, kernel
from inner import STEP, times

@kernel
def outer(number):
    return _defined_later(number)

@inlined
def _defined_later(number):
    return times(number) + STEP
"""
INNER = """
from allocator.kernels.compilation import inlined
STEP = {step}

@inlined
def times(number):
    return number * {factor}
"""
POLICY = """
import weights
from allocator import Policy

class Own(Policy):
    @staticmethod
    def score(view, options, option):
        return weights.weigh(options.revenue[option])
"""
WEIGHTS = "import numba\n@numba.njit\ndef weigh(revenue):\n    return {}\n"
COUNT_COMPILATIONS = """
from numba.core import event
with event.install_recorder("numba:compile") as recorder:
    {}
print("compiled" if recorder.buffer else "loaded")
"""
CALL = "import outer; print(outer.outer(10))"
DECIDE = (
    "from allocator import *; {}; options = [{{'channel': c, 'revenue': r}} for c, r in (('low', 1), ('high', 2))]; "
    "pool = Pool('p', {{'a': {{'cap': 1}}}}, requests=9, policy='{}'); "
    "print(Allocator(pool).decide({{'id': 'r', 'options': options}}).channel)"
)


@pytest.fixture
def run(tmp_path):
    (tmp_path / "outer.py").write_text(OUTER)
    (tmp_path / "temp").mkdir()
    shutil.copytree(Path(allocator.__file__).parent, tmp_path / "allocator", ignore=shutil.ignore_patterns("__py*"))

    def run(code=CALL, step=1, factor=2, **variables):
        (tmp_path / "inner.py").write_text(INNER.format(step=step, factor=factor))
        places = {"HOME": str(tmp_path / "home"), "TMPDIR": str(tmp_path / "temp"), "PYTHONPATH": str(tmp_path)}
        environment = os.environ | places | {"NUMBA_CACHE_DIR": "", "XDG_CACHE_HOME": ""} | variables
        command = [sys.executable, "-B", "-c", COUNT_COMPILATIONS.format(code)]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    return run


@pytest.fixture
def read_only(run, tmp_path):
    for name in ("__pycache__", "allocator/kernels/__pycache__", "home"):
        (tmp_path / name).touch()
    return tmp_path / "temp" / f"allocator-{os.getuid()}"


def cached(folder):
    return sorted(folder.rglob("*.nb[ic]"))


def test_a_kernel_is_loaded_until_a_helper_or_a_constant_in_another_file_changes(run):
    assert [run(), run()] == [["21", "compiled"], ["21", "loaded"]]
    assert run(factor=3) == ["31", "compiled"]
    assert run(step=5) == ["25", "compiled"]


def test_an_upgrade_during_a_run_leaves_no_stale_kernel(run):
    upgrade = f"import inner; open('inner.py', 'w').write({INNER.format(step=1, factor=3)!r}); {CALL}"
    assert [run(upgrade), run(factor=3)] == [["21", "compiled"], ["31", "compiled"]]


def test_a_damaged_cache_is_replaced(run, tmp_path):
    run()
    for path in cached(tmp_path):
        path.write_bytes(path.read_bytes()[:40])
    assert [run(), run()] == [["21", "compiled"], ["21", "loaded"]]


def test_with_a_read_only_install_the_cache_is_in_the_home(run, tmp_path):
    (tmp_path / "allocator/kernels/__pycache__").touch()
    run()
    assert cached(tmp_path) == cached(tmp_path / "home/.cache") != []


def test_with_a_read_only_install_and_home_the_second_run_does_not_compile(run, read_only):
    assert [run(), run()] == [["21", "compiled"], ["21", "loaded"]]
    assert cached(read_only) and read_only.stat().st_mode & 0o777 == 0o700


@pytest.mark.parametrize("fault", ["open to others", "a link", "a file"])
def test_a_kernel_runs_uncached_where_no_private_folder_can_be_written(run, read_only, tmp_path, fault):
    if fault == "a file":
        read_only.touch()
    elif fault == "a link":
        (tmp_path / "elsewhere").mkdir(mode=0o700)
        read_only.symlink_to(tmp_path / "elsewhere")
    else:
        read_only.mkdir()
        read_only.chmod(0o777)
    assert run() == ["21", "compiled"]
    assert cached(tmp_path) == []


def test_a_full_disk_is_not_written_to(run, tmp_path):
    full = "import shutil, types; shutil.disk_usage = lambda _: types.SimpleNamespace(free=0)"
    assert run(f"{full}; {CALL}") == ["21", "compiled"]
    assert cached(tmp_path) == []


def test_the_users_cache_folder_is_used_and_their_own_kernels_are_cached_as_ever(run, tmp_path):
    (tmp_path / "own.py").write_text("import numba\n@numba.njit(cache=True)\ndef one():\n    return 1\n")
    code = f"{CALL}; import numba, os, own; own.one(); print(numba.config.CACHE_DIR, os.environ['NUMBA_CACHE_DIR'])"
    chosen = tmp_path / "chosen"
    assert run(code, NUMBA_CACHE_DIR=str(chosen)) == ["21", str(chosen), str(chosen), "compiled"]
    assert cached(tmp_path) == cached(chosen)
    assert {path.name.partition("-")[0] for path in chosen.glob("*/*.nbi")} == {"own.one"}
    assert len(list(chosen.glob("allocator-kernels/**/*.nbi"))) == 1


def test_the_decision_loop_is_cached_for_each_policy_and_follows_an_edit_to_a_users_own(run, tmp_path):
    # The suite's own install is used here, so that only the loops are left to compile.
    shutil.rmtree(tmp_path / "allocator")
    install = {
        "PYTHONPATH": os.pathsep.join([str(tmp_path), str(Path(allocator.__file__).parents[1])]),
        "NUMBA_CACHE_DIR": os.environ.get("NUMBA_CACHE_DIR", ""),
    }
    (tmp_path / "own.py").write_text(POLICY)
    built_in, own = DECIDE.format("pass", "greedy"), DECIDE.format("import own; register_policy('own', own.Own)", "own")
    (tmp_path / "weights.py").write_text(WEIGHTS.format("revenue"))
    assert run(f"{built_in}; {own}", **install)[:2] == ["high", "high"]
    assert run(f"{built_in}; {own}", **install) == ["high", "high", "loaded"]
    (tmp_path / "weights.py").write_text(WEIGHTS.format("1 / revenue"))
    assert run(f"{built_in}; {own}", **install)[:2] == ["high", "low"]


def test_every_kernel_has_the_same_folder_on_another_machine(run):
    """Otherwise the kernels in the Docker image would be compiled again."""
    code = (
        "import os, pkgutil, allocator.kernels.compilation as compilation; os.cpu_count = lambda: {}; "
        "find = compilation.cache_folder; compilation.cache_folder = lambda kernel: print(find(kernel).name); "
        "[pkgutil.resolve_name(each.name) for each in pkgutil.walk_packages(['allocator'], 'allocator.')]"
    )
    here = run(code.format(2), PYTHONHASHSEED="1")
    assert len(here) > 20 and run(code.format(64), PYTHONHASHSEED="2") == here
