"""Plot the revenue that each method loses on each market."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from testkit.judging import Result

_MARKERS = "osD^v<>P"
_LEAST_LOSS = 0.005  # This is in per cent. The axis needs a minimum, since a run that misses floors can beat the bound.


def draw(results: Mapping[str, Mapping[str, Result | None]], path: Path) -> None:
    """Save the plot of `results`, which are keyed by market and then by method."""
    figure = Figure(figsize=(9, 1.6 + 0.42 * len(results)), dpi=110, layout="constrained")
    axes, peers = figure.subplots(), list(next(iter(results.values())))
    for place, peer in enumerate(peers):
        style = {"marker": _MARKERS[place], "color": f"C{place}", "linestyle": "", "markersize": 7 if place else 10}
        axes.plot([], [], label=peer, **style)  # type: ignore[arg-type]
        for row, of_market in enumerate(results.values()):
            if result := of_market[peer]:
                fill = "none" if result.floors_missed else "full"
                axes.plot(max(100 * (1 - result.ratio), _LEAST_LOSS), row, fillstyle=fill, **style)  # type: ignore[arg-type]
    axes.set_xscale("log")
    axes.xaxis.set_major_formatter("{x:g}%")
    axes.set_yticks(range(len(results)), list(results))
    axes.set_xlabel("Revenue lost against hindsight (less is better). A hollow mark missed a floor.")
    axes.invert_yaxis()
    axes.grid(alpha=0.25)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path)
