"""Read a sequenced log without the steps that a rewind has undone."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from allocator.requests.record import Adjust, Amend, Extend
from allocator.sequencing.steps import Cancellation, Forget, Mark, Notice, Rewind, Step


class PlacedStep(NamedTuple):
    """A step, and where it is: `log[entry][place]`."""

    entry: int
    place: int
    step: Step


def standing_steps(log: Iterable[list[Step]]) -> Iterator[PlacedStep]:
    """Yield the steps that stand. Those after a mark are held back until no mark is left.

    A mark that the log leaves open gives its doubt as a last notice.
    """
    held: list[PlacedStep] = []
    at_marks: dict[int, list[PlacedStep]] = {}
    doubts: dict[int, PlacedStep] = {}
    for entry, steps in enumerate(log):
        for place, step in enumerate(steps):
            if isinstance(step, Mark):
                at_marks[step.number] = held.copy()
                doubts |= {step.number: PlacedStep(entry, place, Notice(step.doubt))} if step.doubt else {}
            elif isinstance(step, Rewind):
                held = at_marks.pop(step.number)
            elif isinstance(step, Forget):
                del at_marks[step.number]
            else:
                for steps_so_far in (
                    held,
                    *(at_marks.values() if isinstance(step, Amend | Adjust | Cancellation | Extend) else ()),
                ):
                    steps_so_far.append(PlacedStep(entry, place, step))
            if not at_marks:
                yield from held
                held = []
    yield from held
    yield from (doubts[number] for number in at_marks if number in doubts)
