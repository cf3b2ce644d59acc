"""Short runs of the benchmarks behind the manual's tables and plots."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from benchmarks.dated import __main__ as dated
from benchmarks.dated.high_water_mark import plan
from benchmarks.paper import horizons
from benchmarks.quality import __main__ as benchmark
from testkit.dated_markets import dear_evenings
from testkit.generators import carriers


def test_one_policys_line_of_the_plot_is_redone_and_the_others_are_kept(tmp_path: Path) -> None:
    figures, plot = tmp_path / "figures.csv", tmp_path / "plot.png"
    figures.write_text("instance,policy,requests,ratio,shortfall\nroomy,greedy,10000,9,9\nroomy,staged,10000,0.5,0\n")
    horizons.main(["--policy", "greedy", "--longest", "10000", "--figures", str(figures), "--plot", str(plot)])
    points = {point[:2]: point for point in horizons.read(figures)}
    assert points["roomy", "staged"].ratio == 0.5
    assert 0.9 < points["roomy", "greedy"].ratio < 1.2 and points["roomy", "greedy"].shortfall > 0.5
    assert plot.read_bytes().startswith(b"\x89PNG")


def test_the_benchmark_sets_every_peer_beside_it(tmp_path: Path, capsys: pytest.CaptureFixture[str]) -> None:
    carriers(1500, 1).write(tmp_path / "case")
    benchmark.main([str(tmp_path / "case"), "--only", "peers", "--plot", str(tmp_path / "plot.png")])
    names, _, figures = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines()[1:4])
    results = dict(zip(names, figures, strict=True))
    assert float(results["adaptive"]) > 0.98
    assert float(results["re-solving"].split()[0]) > 0.97
    assert "(" in results["greedy"]
    assert (tmp_path / "plot.png").stat().st_size > 10_000


def test_dated_folders_share_a_row_and_the_peers_meet_an_easy_floor(
    tmp_path: Path, capsys: pytest.CaptureFixture[str]
) -> None:
    folders = [tmp_path / f"evenings-{seed}" for seed in (1, 2)]
    for seed, folder in enumerate(folders, 1):
        dear_evenings(3000, seed, days=7).write(folder)
    dated.main(list(map(str, folders)))
    names, _, *rows = (line.strip("| ").split(" | ") for line in capsys.readouterr().out.splitlines() if "|" in line)
    results = {row[1]: dict(zip(names, row, strict=True)) for row in rows}
    assert list(results) == list(dated.METHODS)
    assert {(each["market"], each["runs"], each["caps broken"]) for each in results.values()} == {
        ("evenings", "2", "0")
    }
    for peer in ("even-pacing", "high-water-mark"):
        assert results[peer]["floors missed"] == "0 of 2" and 0.95 < float(results[peer]["mean ratio"]) <= 1


def test_the_high_water_mark_serves_the_scarce_item_first_and_the_other_from_what_is_left() -> None:
    supply, suits = np.array([100.0, 100.0]), np.array([[True, True], [True, False]])
    order, rate = plan(supply, suits, np.array([90.0, 80.0]))
    assert order.tolist() == [1, 0]
    assert rate == pytest.approx(
        [0.7, 0.8]
    )  # The first item gets the 20 that are left of one node, and 70 of the other.
    assert plan(supply, suits, np.array([121.0, 80.0]))[1][0] == 1


def test_the_measures_of_growth_give_their_rows() -> None:
    command = [sys.executable, "-m", "benchmarks.growth", "--quick", "additions", "stateful-steps", "stream-periods"]
    rows = [line for line in subprocess.check_output(command, text=True).splitlines() if " against " in line]
    assert len(rows) == 6
    assert "3 lines for 3 periods" in "".join(rows)
