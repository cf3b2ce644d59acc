"""Plot ratio and shortfall against the horizon, with one row for each instance."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

from allocator.contracts.policy_names import BUILT_IN

TITLES = {"roomy": "Wide margin", "parcels": "Narrow margin"}
COLOURS = "#000000", "#56B4E9", "#0072B2", "#E69F00", "#D55E00", "#999999", "#009E73"  # These are Okabe and Ito's.
MARKERS = "o", "s", "D", "^", "v", "x", "+"
FINE = 1e-3  # Both vertical axes are linear within this of the ideal, and logarithmic beyond.


class Point(NamedTuple):
    instance: str
    policy: str
    requests: int
    ratio: float
    shortfall: float


def draw(points: list[Point], path: Path) -> None:
    figure = Figure(figsize=(10, 7.5), layout="constrained")
    for (instance, title), (left, right) in zip(TITLES.items(), figure.subplots(2, 2, sharex=True), strict=True):
        for policy, colour, marker in zip(BUILT_IN, COLOURS, MARKERS, strict=True):
            line = [point for point in points if point[:2] == (instance, policy)]
            style = {"color": colour, "marker": marker, "fillstyle": "none", "label": policy, "linewidth": 1.4}
            left.plot([point.requests for point in line], [point.ratio for point in line], **style)
            right.plot([point.requests for point in line], [point.shortfall for point in line], **style)
        left.set_yscale("function", functions=(lambda y: np.arcsinh((y - 1) / FINE), lambda y: 1 + FINE * np.sinh(y)))
        left.set_yticks(ratios := [0.5, 0.9, 0.99, 0.999, 1, 1.001, 1.01], [f"{ratio:g}" for ratio in ratios])
        left.set(title=f"{title}: revenue ÷ bound", ylim=(0.2, 1.03))
        right.set_yscale("asinh", linear_width=FINE)
        right.set_yticks(shares := [0, 0.001, 0.01, 0.1, 1], [f"{100 * share:g}%" for share in shares])
        right.set(title=f"{title}: shortfall of the worst floor", ylim=(-FINE / 3, 1.4))
        for axes in (left, right):
            axes.set_xscale("log")
            axes.minorticks_off()
            axes.grid(color="#e6e6e6")
            axes.spines[["top", "right"]].set_visible(False)
    figure.supxlabel("horizon T, in requests", fontsize="medium")
    lines, names = left.get_legend_handles_labels()
    figure.legend(lines, names, loc="outside upper center", ncols=len(names), frameon=False, columnspacing=1)
    figure.savefig(path, dpi=110, metadata={"Software": None})
