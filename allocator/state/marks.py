"""Keep a few earlier states of a component, to which it may have to go back."""

from typing import Generic, NamedTuple, TypeVar

from allocator.state.packing import Parts, nested, pack, unpack, within

Notes = TypeVar("Notes")


class Saved(NamedTuple, Generic[Notes]):
    """A state as it was, and its owner's notes on what has happened since."""

    parts: Parts
    notes: Notes


class Marks(dict[int, Saved[Notes]]):
    """The saved states by their numbers, the oldest first."""

    def state(self) -> Parts:
        parts: Parts = {}
        for number, saved in self.items():
            parts |= {f"{number}/notes": pack(saved.notes)} | nested(f"{number}/saved", saved.parts)
        return parts

    def load(self, parts: Parts, notes: type[Notes]) -> None:
        for number in sorted({int(name.partition("/")[0]) for name in parts}):
            self[number] = Saved(within(f"{number}/saved", parts), unpack(parts[f"{number}/notes"], notes))
