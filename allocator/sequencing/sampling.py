"""Turn the stages that end into numbered samples for the estimators, and say when each estimate takes effect."""

from __future__ import annotations

import msgspec
import numpy as np

from allocator.contracts.amendments import Contracts
from allocator.contracts.further_terms import OWN_LIMIT
from allocator.errors import described
from allocator.requests.blocks import Requests
from allocator.requests.options import Options
from allocator.sequencing.history import History, read_history
from allocator.sequencing.horizon import Horizon
from allocator.sequencing.offers import Offers
from allocator.sequencing.stage_numbers import StageNumbers
from allocator.sequencing.stages import Sample, Stage, StageSampler, StageSchedule
from allocator.sequencing.steps import Adopt, EndStage, Notice, Step, Stop
from allocator.sequencing.timed_horizon import TimedHorizon
from allocator.sequencing.timed_stages import HourlySampler
from allocator.state.packing import Parts, nested, pack, require, unpack, within


class Sampling:
    """One pool's stages: those of its policy's `schedule` or, with `planning`, the hours."""

    def __init__(self, contracts: Contracts, horizon: Horizon, schedule: StageSchedule, *, planning: bool) -> None:
        self._pool, self._contracts, self._horizon, self._schedule = contracts.pool, contracts, horizon, schedule
        self._offers = Offers(contracts)
        self.failure = ""  # The schedule has raised this, and the decider has yet to be told.
        self._stages = HourlySampler(self._pool) if planning else StageSampler(self._pool, self._next_stage)
        self._numbers = StageNumbers()
        self._history = b""  # What is needed of the pool's `history` waits here for the first request.
        self._samples: list[Sample] = []

    @property
    def planning(self) -> bool:
        return isinstance(self._stages, HourlySampler)

    @property
    def given(self) -> int:
        """Return how many stages have ended and given their sample."""
        return self._stages.index + self._numbers.discarded

    @property
    def due(self) -> list[int]:
        """Return the numbers of the samples whose estimates have yet to take effect."""
        return list(map(self._numbers.of, self._stages.due))

    def start(self) -> None:
        """Read the history of a new pool. One that is restored has it in its state."""
        if self._pool.history and self.planning:
            self._history = pack(read_history(self._pool))

    def number_from(self, given: int) -> None:
        """Go on from this number, after the pool has gone back to a mark. A pipeline has seen the earlier ones."""
        self._numbers.discarded = given - self._stages.index

    def requests_until_step(self, position: int) -> int:
        return self._stages.requests_until_step(position)

    def adoptions(self, position: int) -> list[Step]:
        """Return the steps of the estimates that are due, and one that stops the pool if its policy has failed."""
        due = self._stages.adoptions(position)
        steps: list[Step] = [self._numbers.adoption(step.stage) for step in due if isinstance(step, Adopt)]
        failure, self.failure = self.failure, ""
        return [*steps, Stop(failure)] if failure else steps

    def collect(self, position: int, requests: Requests, time: int) -> list[Step]:
        """Sample the requests from this position on, and end the stage that they complete."""
        end = position + len(requests)
        if isinstance(self._stages, HourlySampler):
            self._stages.collect(position, self._offers.for_sample(requests), time)
            return self.end_hour(end, time)
        self._stages.collect(position, requests.options)
        closed = self._stages.close(end)
        return [self._give(closed[0], self._sample(closed[0].stage, closed[1]))] if closed else []

    def end_hour(self, position: int, time: int) -> list[Step]:
        """End the planner's stage if it is over by this time. The history is its first stage."""
        if not (isinstance(self._stages, HourlySampler) and isinstance(self._horizon, TimedHorizon)):
            return []
        closed = self._stages.close(position, time)
        steps: list[Step] = []
        if self._history:
            history, self._history = unpack(self._history, History), b""
            closed = self._stages.begin_with(history.sample, self._horizon.begin_with(history.counts, time))
            steps += map(Notice, history.warnings)
        return [*steps, self._give(*closed)] if closed else steps

    def take_samples(self) -> list[Sample]:
        """Return the samples of the stages that have ended since the last call."""
        samples, self._samples = self._samples, []
        return samples

    def state(self) -> Parts:
        return {"history": self._history, "numbers": self._numbers.state()} | nested("stages", self._stages.state())

    def load(self, parts: Parts, position: int) -> None:
        self._numbers.load(parts.get("numbers"))
        self._stages.load(within("stages", parts), position)
        self._stages.check(position, len(self._contracts.names))
        self._history = parts.get("history", b"")
        if self._history:
            require(position == 0 and self.planning, "history")
            unpack(self._history, History).check(len(self._contracts.names))

    def _next_stage(self, index: int, start: int) -> Stage | None:
        """Ask the policy for a stage. If it fails there are no more stages, and the pool stops at its next request."""
        try:
            stage = self._schedule(index, start)
            if stage and not (stage.end > start and stage.size > 0 and stage.lag >= 0):
                raise ValueError(f"the policy's stage {index} must end after {start} and have a sample: {stage}")
        except Exception as error:
            self.failure = f"{described(error)} (in `stage`, so it gets no more estimates)"
            return None
        return stage

    def _give(self, ended: EndStage, sample: Sample) -> EndStage:
        number = self._numbers.give(ended.stage)
        self._samples.append(msgspec.structs.replace(sample, stage=number, discarded=number - ended.stage))
        return ended

    def _sample(self, stage: int, options: Options) -> Sample:
        """Build a stage's sample, without the options on closed resources and with the contracts scaled to its size."""
        pool, terms, size = self._pool, self._contracts.terms, options.requests
        rates = self._horizon.contract_rates(terms)
        if not rates.open.all():
            options = options.keeping(options.without_any(~rates.open[options.resource]))
        floor, cap = np.where(rates.open, rates.floor, 0) * size, rates.cap * size
        penalty, rebates = terms["penalty"].copy(), self._contracts.further.rebates
        # Only the decider knows whether a rebate is pursued, so here it is spread over its floor.
        whole = rates.floor[rebates["owner"]] * rates.requests
        penalty[rebates["owner"]] += np.divide(rebates["rebate"], whole, out=np.zeros(len(whole)), where=whole > 0)
        shares = self._contracts.further.shares
        own = shares[(shares["row"] == OWN_LIMIT) & rates.open[shares["owner"]]][["owner", "base", "ratio", "is_cap"]]
        contracts = floor, cap, penalty, pool.must_assign
        return Sample(pool.name, stage, float(rates.requests), options, *contracts, shares=own.tolist())
