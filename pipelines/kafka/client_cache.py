"""Keep a worker's Kafka clients from one bundle to the next."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from threading import Lock
from typing import Generic, Protocol, TypeVar

MOST_KEPT = 128  # Each client holds a few sockets, and making one again costs a few round trips.


class Closable(Protocol):
    def close(self) -> None: ...


Client = TypeVar("Client", bound=Closable)


class ClientCache(Generic[Client]):
    """A worker's threads share this cache, since a runner may hand a key to any of them."""

    def __init__(self) -> None:
        self._kept: dict[Hashable, Client] = {}
        self._lock = Lock()

    @contextmanager
    def borrowed(
        self, key: Hashable, new: Callable[[], Client], usable: Callable[[Client], bool] = lambda _: True
    ) -> Iterator[Client]:
        """Lend the key's client, or a new one. One that has seen an error is closed, and never lent again."""
        with self._lock:
            client = self._kept.pop(key, None)
        if client is not None and not usable(client):
            client.close()
            client = None
        if client is None:
            client = new()
        try:
            yield client
        except BaseException:
            client.close()
            raise
        with self._lock:
            spare = self._kept.pop(key, None)
            if spare is None and len(self._kept) >= MOST_KEPT:
                spare = self._kept.pop(next(iter(self._kept)))
            self._kept[key] = client
        if spare is not None:
            spare.close()
