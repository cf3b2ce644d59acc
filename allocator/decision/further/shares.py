"""Keep the base of each "N% of NAME" outside the decision loop, and turn the shares into amounts for judging."""

from collections.abc import Callable

import numpy as np

from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.decision.further.tables import Tables
from allocator.decision.limit_ledger import Windows
from allocator.kernels.compilation import Longs
from allocator.kernels.structured_arrays import StructuredArray
from allocator.policies.further_view import Share
from allocator.policies.view import Account

Lines = StructuredArray[Account]
_ANY_SHARE = np.finfo(np.float64).tiny  # A line is judged as a share if its ratio is above 0, so "0%" gets this.


def start_new_shares(tables: Tables, accounts: Lines, limits: Lines, horizon_opens: float, seq: int) -> None:
    """Give each share that an amendment has added the use of its base so far, where the ledger knows that."""
    for place in tables.new_shares.tolist():
        share, base = tables.shares[place], int(tables.shares["base"][place])
        line = accounts[share.owner] if share.row == OWN_LIMIT else limits[share.row]
        if share.row == OWN_LIMIT and base != OF_OFFERS and line.opens <= horizon_opens:
            share.base_use = accounts[base].used
        else:  # The share holds from now on, so it starts exactly met.
            share.base_use, share.first_seq = line.used / share.ratio if share.ratio else 0.0, seq


def correct_bases(
    tables: Tables, accounts: Lines, limits: Lines, column: int, amount: float, counts_in: Callable[[Share], bool]
) -> None:
    """Add a correction to those shares of which this resource is the base, and in which the corrected use counts."""
    own = tables.resources[column]
    places = tables.links[own.first_link : own.last_link]
    for place in places[tables.shares["base"][places] == column].tolist():
        if counts_in(share := tables.shares[place]):
            share.base_use = max(share.base_use + amount, 0.0)
            if share.is_cap and amount < 0:  # The cap was kept when the use was made.
                line = accounts[share.owner] if share.row == OWN_LIMIT else limits[share.row]
                line.tolerated = line.used


def shares_in(shares: StructuredArray[Share], rows: Longs, *, own: bool) -> tuple[Longs, Longs]:
    """Return the shares of these further limits, or of these resources' `own`, and each one's place among the rows."""
    found = np.flatnonzero(shares["row"] == OWN_LIMIT if own else np.isin(shares["row"], rows))
    order = np.argsort(rows, kind="stable")
    return found, order[np.searchsorted(rows, shares["owner" if own else "row"][found], sorter=order)]


def as_amounts(windows: Windows, shares: StructuredArray[Share], *, own: bool) -> Windows:
    """Return a copy of the windows in which each share is an amount of its base so far."""
    held, floor, cap = windows.held.copy(), windows.floor.copy(), windows.cap.copy()
    found, places = shares_in(shares, windows.rows, own=own)
    for is_cap, amounts, key in ((False, floor, "floor_share"), (True, cap, "cap_share")):
        those = shares["is_cap"][found] == is_cap
        amounts[places[those]] = (shares["ratio"] * shares["base_use"])[found[those]]
        held[key][places[those]] = np.maximum(shares["ratio"][found[those]], _ANY_SHARE)
    # A stray's use is in `used`, but its base is not counted.
    held["tolerated"] += np.where((held["cap_share"] > 0) & (held["reserved"] > 0), held["used"], 0)
    return windows._replace(held=held, floor=floor, cap=cap)
