"""Hold what a log shows about one pool's horizon: the horizon itself, a sample of it, or a forecast of it."""

from __future__ import annotations

import json
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import msgspec
import numpy as np

from allocator.analysis.checking.layout import Layout, original_numbers
from allocator.analysis.hindsight_log import reduced
from allocator.analysis.horizon_programs import HorizonProgram, hindsight_programs
from allocator.contracts.local_time import HOUR
from allocator.contracts.pool import Pool
from allocator.contracts.resource import resource_from, resource_table
from allocator.contracts.values import LARGEST
from allocator.kernels.compilation import Floats, Longs
from allocator.requests.record import Amend
from allocator.requests.wall_clock import to_wall_clock
from allocator.sequencing.standing_steps import standing_steps
from allocator.sequencing.steps import SequencedBlock, Step

STANDARD_ERRORS = 2  # A likely error is this many, so that about 19 outcomes in 20 lie within it.
_AMOUNTS = ("floor", "cap", "daily_cap", "rebate")
_OF_A_FLOOR = ("floor", "penalty", "rebate", "pacing")


@dataclass
class Evidence:
    """One pool's sequenced log. Each of its requests stands for `weight` requests of the horizon."""

    pool: Pool
    log: list[list[Step]] = field(default_factory=list)
    weight: float = 1.0
    notes: list[str] = field(default_factory=list)
    causes: list[str] = field(default_factory=list)  # These likely mistakes may be why floors cannot be met.
    is_raw: bool = False  # No request lists options of its own, so the table of channels decides them all.
    layout: Layout | None = None  # The steps are those of this layout, and not of the log itself.
    unknown: Collection[str] = ()  # The log tells nothing about the supply of these resources.

    @property
    def blocks(self) -> list[SequencedBlock]:
        return [step for *_, step in standing_steps(self.log) if isinstance(step, SequencedBlock)]

    @property
    def requests(self) -> int:
        return sum(len(block.requests) for block in self.blocks if not block.closed)

    def horizons(self) -> list[HorizonProgram]:
        """Return each horizon's program, scaled down to the size of the log, and without floors of unknown supply."""
        pool = self.pool
        if self.weight != 1 or self.unknown:
            tables = {name: self._shrunk(name, resource_table(each)) for name, each in pool.resources.items()}
            resources = {name: resource_from(table) for name, table in tables.items()}
            pool = replace(pool, resources=resources, requests=pool.requests if pool.timed else None)
        log = [
            reduced(self._amended(step) if isinstance(step, Amend) else step for step in steps) for steps in self.log
        ]
        return list(hindsight_programs(pool if pool.timed else replace(pool, requests=self.requests), log))

    def likely_error(self, first: int, parts: Floats) -> float:
        """Return the likely error of an amount, in which the requests from the number `first` on have these parts."""
        weight, own = self.weight, slice(first, first + len(parts))
        if not self.layout:  # Only the choice of a sample is chance. Its length is not, so the mean part is certain.
            spread = float(np.square(parts - parts.mean() * (not self.pool.timed)).sum()) if len(parts) else 0.0
            return STANDARD_ERRORS * math.sqrt(weight * abs(weight - 1) * spread)
        (hours, originals), traffic = (each[own] for each in self._origins), self.layout.traffic
        forecast = (hours < traffic.own.start) | (hours >= traffic.own.stop)
        # Chance chose the log's requests, each with all its copies. It will also choose those to come.
        sampling = weight**2 * np.square(np.bincount(originals[forecast], parts[forecast])).sum()
        chance = weight * (np.where(forecast, 1, weight - 1) * parts * parts).sum()
        return STANDARD_ERRORS * math.sqrt(sampling + chance + traffic.variance(hours, weight * parts))

    @cached_property
    def _origins(self) -> tuple[Longs, Longs]:
        """Return the local hour of each laid-out request, and the number of its original."""
        blocks = [block for block in self.blocks if not block.closed]
        clock = np.concatenate([block.clock for block in blocks]).astype(np.int64)
        originals = np.concatenate([original_numbers(block.requests.ids) for block in blocks])
        return to_wall_clock(clock, self.pool.zone) // HOUR, originals

    def _shrunk(self, name: str, terms: dict[str, Any]) -> dict[str, Any]:
        """Rewrite the table of a resource, or of one of its limits."""
        if terms.get("per"):  # More requests bring more values too, by a factor that the log does not tell.
            return terms if self.weight >= 1 else terms | {"cap": LARGEST}
        if name in self.unknown and terms.get("floor"):
            terms = {key: value for key, value in terms.items() if key not in _OF_A_FLOOR} | {"floor": 0}
        amounts = (key for key in _AMOUNTS if isinstance(terms.get(key), int | float))
        further = {"limits": [self._shrunk(name, each) for each in terms["limits"]]} if terms.get("limits") else {}
        return terms | {key: terms[key] / self.weight for key in amounts} | further

    def _amended(self, event: Amend) -> Amend:
        changes = {name: self._shrunk(name, terms) for name, terms in json.loads(event.changes).items()}
        return msgspec.structs.replace(event, changes=json.dumps(changes))
