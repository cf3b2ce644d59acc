"""Run work ahead on other cores. Threads are enough for that, because kernels release the GIL."""

import os
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

MOST_THREADS = 4  # The one thread that decides cannot keep more of them busy.
CORES = os.cpu_count() or 1

Item = TypeVar("Item")
Result = TypeVar("Result")


def mapped_ahead(
    function: Callable[[Item], Result], items: Iterable[Item], depth: int = 0, threads: int = CORES
) -> Iterator[Result]:
    """Yield `map(function, items)` while threads compute the next `depth` results, by default one for each thread.

    With `threads=1` the calls run in order. Calls that have begun are finished, even if `items` raises.
    """
    threads = max(min(CORES, MOST_THREADS, threads), 1)
    begun: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(threads) as executor:
        for item in items:
            try:
                begun.append(executor.submit(function, item))
            except RuntimeError as error:  # An executor takes no work once the main thread has ended.
                if "shutdown" not in str(error):
                    raise
                yield from _finished(begun)
                yield function(item)
            if len(begun) > (depth or threads):
                yield begun.popleft().result()
        yield from _finished(begun)


def _finished(begun: deque[Future[Result]]) -> Iterator[Result]:
    while begun:
        yield begun.popleft().result()
