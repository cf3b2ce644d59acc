"""Give each "N% of NAME" two rows of the planning LP: its balance in the current window, and in all later ones."""

import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OF_OFFERS, OWN_LIMIT
from allocator.kernels.compilation import Flags, Floats
from allocator.lp.extra_rows import option_of_use, with_uses
from allocator.policies.adaptive.further.shares import merge_equal_levels
from allocator.policies.adaptive.planning.plan_program import PlanProgram, Rows
from allocator.policies.adaptive.planning.remainder import Remainder
from allocator.policies.adaptive.planning.scenario import Scenario
from allocator.policies.adaptive.planning.supply import FEWEST_OFFERS
from allocator.policies.further_view import FurtherView
from allocator.policies.view import View
from allocator.requests.options import members

# A balance is planned this many standard deviations above 0, and by at most this share of what it could reach.
RESERVE, HEADROOM = 1.0, 0.35


class ShareRows:
    """Row 2s is share s in its current window, and row 2s + 1 in the later ones. Each has a floor on its net."""

    def __init__(self, view: View, further: FurtherView, contracts: Contracts, scenario: Scenario) -> None:
        """Find the nets in a scenario whose uses name resources."""
        self._shares, options = (shares := further.shares), scenario.options
        self.limit = np.where(shares["row"] == OWN_LIMIT, shares["owner"], len(view.accounts) + shares["row"])
        self._lines = lines = np.concatenate([view.accounts, view.limits])[self.limit]
        self._sign, self._rows = np.where(shares["is_cap"], -1.0, 1.0), 2 * len(shares)

        first_link = np.append(further.resources["first_link"], len(further.links))
        first, links = members(first_link, options.resource.astype(np.int64))
        use, share = np.repeat(np.arange(len(options.resource)), np.diff(first)), further.links[links]
        time, dates = scenario.time[options.request_of_use()[use]], contracts.terms[shares["owner"]][share]
        live = (dates["opens"] <= time) & (time < dates["closes"])
        use, share, later = use[live], share[live], time[live] >= lines["closes"][share[live]]
        by_unit = np.where(options.resource[use] == shares["owner"][share], 1.0, -shares["ratio"][share])
        cells, place = np.unique(option_of_use(options)[use] * self._rows + 2 * share + later, return_inverse=True)
        self.option, self.row = np.divmod(cells, self._rows)
        self.net = np.bincount(place, self._sign[share] * by_unit * options.amount[use], len(cells)).astype(np.float64)

        # A pair is a row and a request that bears on it.
        request = np.searchsorted(options.first_option, self.option, "right") - 1
        pairs, self._pair = np.unique(request * self._rows + self.row, return_inverse=True)
        request, self._pair_row = np.divmod(pairs, self._rows)
        all_bear = np.bincount(self._pair, minlength=len(pairs)) == np.diff(options.first_option)[request]
        best = np.where(all_bear & view.totals[0].must_assign, -np.inf, 0.0)
        np.maximum.at(best, self._pair, self.net)
        # The scenario lacks the offers that frequency caps put out of reach, but those count toward the base.
        reachable = 1 - view.accounts["unreachable"][shares["owner"]]
        self._offer = np.repeat(-self._sign * shares["ratio"] * (shares["base"] == OF_OFFERS) / reachable, 2)
        self._best = best + self._offer[self._pair_row]
        self._time, self._weight, self._repeats = (each[request] for each in scenario[1:4])
        self.free = np.bincount(self._pair_row, minlength=self._rows) >= FEWEST_OFFERS
        self.prices = np.repeat(-np.maximum(shares["level"], 0), 2)

    def set_targets(self, most: Floats) -> None:
        """Set the rows' floors and the bounds of their prices. `most` is what each limit may pay for a typical use."""
        shares, lines = self._shares, self._lines
        unsettled = lines["unsettled"] - lines["pending"] * (shares["base"] != OF_OFFERS)
        self._balance = self._sign * (lines["used"] - shares["ratio"] * shares["base_use"])
        self._balance -= unsettled * ~shares["is_cap"]
        balance, supply = np.zeros(self._rows), self._by_row(self._best)
        balance[::2] = self._balance
        sizes = np.bincount(self.row, np.abs(self.net), self._rows) / np.bincount(self.row, minlength=self._rows)
        noise = np.sqrt(self._by_row(self._best * self._best)) / 2
        reserve = np.minimum(RESERVE * noise, HEADROOM * np.maximum(balance + supply, 0))
        reserve = np.fmin(reserve, np.repeat(shares["leeway"] * shares["base_use"], 2))  # It must fit under the cap.
        floor = reserve * np.repeat(~shares["is_cap"], 2) - balance - self._offer * self._by_row(1.0)
        penalty = np.repeat(np.where(shares["is_cap"], np.inf, lines["penalty"]), 2)
        self.free &= sizes > 0
        lowest = -np.minimum(np.repeat(most[self.limit], 2) / np.where(self.free, sizes, 1), penalty)
        self.targets = Rows(floor, np.full(self._rows, np.inf), lowest, np.zeros(self._rows))

    def set_course(self, fraction: Floats, rest: Remainder, until: float) -> None:
        """Hand the plan to the shares' steering. It takes this much of each option, and holds until then."""
        shares, free, left = self._shares, self.free[::2], self._by_row(1.0)[::2]
        net = np.bincount(self._pair, fraction[self.option] * self.net, len(self._best)) + self._offer[self._pair_row]
        soon = self._time < until
        soon |= (np.bincount(self._pair_row, soon, self._rows) < FEWEST_OFFERS)[self._pair_row]
        supply = self._by_row(self._best)[::2]
        variance = self._by_row(self._best * self._best * (1 + self._repeats))[::2]
        shares["left"], shares["supply"] = free * left, free * supply
        shares["variance"] = free * (variance + rest.level_variance[self.limit] * supply * supply)
        shares["drift"] = np.where(free, (self._by_row(net * soon) / self._by_row(soon))[::2], 0)
        shares["path"], shares["level"] = free * self._balance, np.where(free, -self.prices[::2], shares["level"])
        merge_equal_levels(shares)
        shares["follows_surplus"] = free & (shares["level"] > 0)
        shares["risky"] |= self._by_row(self._best < 0)[::2] > 0
        shares["at_risk"] = free & ~shares["is_cap"] & (self._balance + supply < 0)

    def _by_row(self, values: Floats | Flags | float) -> Floats:
        return np.bincount(self._pair_row, self._weight * values, self._rows).astype(np.float64)


class ProgramWithShares(PlanProgram):
    """The planning LP with the shares' rows after the limits'. Their prices go to `shares.prices`."""

    def __init__(
        self, shares: ShareRows, scenario: Scenario, free: Flags, prices: Floats, must_assign: bool, temperature: float
    ) -> None:
        options, self._shares = with_uses(scenario.options, shares.option, len(free) + shares.row, shares.net), shares
        free, prices = np.append(free, shares.free), np.append(prices, shares.prices)
        super().__init__(scenario._replace(options=options), free, prices, must_assign, temperature)

    def solve(self, rows: Rows, start: Floats) -> Floats:
        both = Rows(*map(np.append, rows, self._shares.targets))
        prices, self._shares.prices = np.split(super().solve(both, np.append(start, self._shares.prices)), [len(start)])
        return prices

    def response(self, prices: Floats) -> tuple[Floats, Floats]:
        return super().response(np.append(prices, self._shares.prices))
