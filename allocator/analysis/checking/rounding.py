"""Round the figures that `check` reports, so that a level is still feasible when it is copied into the contracts."""

import math

from allocator.analysis.checking.headroom import RATIO_DIGITS
from allocator.analysis.checking.limits import FLOOR
from allocator.analysis.term_windows import FurtherTerm

DIGITS = 7  # The solver's results are accurate to this many digits.


def rounded(figure: float, digits: int = DIGITS) -> float | None:
    """Round a figure for JSON: to None if it is not finite, and to an int if it is whole."""
    if not math.isfinite(figure):
        return None
    figure = float(f"{figure:.{digits}g}")
    return int(figure) if figure.is_integer() and abs(figure) < 2**53 else figure


def rounded_safely(level: float, kind: str, digits: int = DIGITS) -> float | None:
    """Round a floor down or a cap up, so that it is still feasible when it is copied into the contracts."""
    if level <= 0:
        return 0
    step = 10.0 ** (math.floor(math.log10(level)) + 1 - digits)
    noise = 0.01 * 10.0 ** (digits - DIGITS)
    steps = math.floor(level / step + noise) if kind == FLOOR else math.ceil(level / step - noise)
    return rounded(steps * step)


def rounded_share(share: FurtherTerm, ratio: float, kind: str) -> str:
    """Write a share with another ratio, which is rounded as `rounded_safely` does."""
    return share._replace(level=rounded_safely(ratio, kind, RATIO_DIGITS) or 0).written
