"""Short runs of the benchmarks that draw the manual's plots."""

from pathlib import Path

import pytest

from benchmarks.paper import horizons
from benchmarks.quality import __main__ as benchmark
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
