"""Run each page's commands and code in order, in a folder with the examples and the demo's files."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import types
from importlib.util import find_spec
from pathlib import Path

import pytest

from allocator import load_pools
from pipelines.cli import main
from tests.manual import PAGES, ROOT, blocks_of, name_of

BROKER = "localhost:9092"
SETTING_UP = re.compile(r"(\w+=\S+ )*(make|pip|git|\.|source|docker|\S*pytest|python3? -m (venv|pip))( |$)")
LONG_RUNNING = re.compile(r"\S*python3? -m ((?:benchmarks|services|tests)[\w.]*)")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    folder = tmp_path_factory.mktemp("demo")
    assert main(["demo", "--out", str(folder)]) == 0
    return folder


def run_command(line):
    """Return the line's exit status. A plain call of `allocator` runs in this process, which saves its imports."""
    words = shlex.split(line, comments=True)
    if found := LONG_RUNNING.search(line):
        assert find_spec(found[1]), line
        return 0
    if not words or SETTING_UP.match(line):
        return 0
    if words[0] == "cd":
        os.chdir(words[1])  # The test's `monkeypatch.chdir` undoes this.
        return 0
    if words[0] == "allocator" and not re.search(r"[|<>&;$]|_workers", line):
        try:
            return main(words[1:])
        except SystemExit as exit:
            return exit.code
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": os.pathsep.join([str(ROOT), "."])}
    return subprocess.run(["bash", "-o", "pipefail", "-c", line], env=environment, timeout=600).returncode


def assert_printed(block, output):
    def squeezed(text):
        return [" ".join(line.split()) for line in text.splitlines() if line.strip(" ─")]

    for line in squeezed(block.text):
        pattern = ".*".join(map(re.escape, line.split("…")))
        assert re.search(pattern, " ".join(squeezed(output))), f"{block.where}: {line!r} is not in:\n{output}"


@pytest.mark.parametrize("page", [page for page in PAGES if "```" in page.read_text("utf-8")], ids=name_of)
def test_the_pages_commands_and_code_run(page, demo, tmp_path, monkeypatch, capfd, request):
    shutil.copytree(demo, tmp_path / "demo")
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setitem(sys.modules, "__main__", script := types.ModuleType("__main__"))
    output = ""
    for block in blocks_of(page):
        if block.directive == "not run":
            continue
        text = block.text
        if BROKER in text and block.directive != "output":
            text = text.replace(BROKER, request.getfixturevalue("broker").address)
        if block.directive == "output":
            assert_printed(block, output)
        elif block.directive == "file":
            Path(block.argument).write_text(text, "utf-8")
        elif block.language == "toml" and text.startswith("[pools."):
            Path("shown.toml").write_text(text, "utf-8")
            assert load_pools("shown.toml"), block.where
        elif block.language == "python":
            capfd.readouterr()
            exec(compile(text, block.where, "exec"), vars(script))
            output = "".join(capfd.readouterr())
        elif block.language == "sh":
            capfd.readouterr()
            statuses = [run_command(line.strip()) for line in text.replace("\\\n", " ").splitlines()]
            output = "".join(capfd.readouterr())
            assert statuses == [0] * (len(statuses) - 1) + [int(block.argument or 0)], f"{block.where}:\n{output}"
