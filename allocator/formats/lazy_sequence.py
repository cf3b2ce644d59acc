"""Stand in for a sequence that is too large to hold in memory."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

Item = TypeVar("Item")


class Lazy(Sequence[Item]):
    """A sequence that calls `load` on an item's key each time the item is asked for."""

    def __init__(self, load: Callable[[Any], Item], keys: Sequence[Any]) -> None:
        self._load, self._keys = load, keys

    def __len__(self) -> int:
        return len(self._keys)

    def __iter__(self) -> Iterator[Item]:
        return map(self._load, self._keys)

    def __getitem__(self, index: Any) -> Any:
        return Lazy(self._load, self._keys[index]) if isinstance(index, slice) else self._load(self._keys[index])
