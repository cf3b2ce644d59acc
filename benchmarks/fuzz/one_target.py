"""Fuzz one target in this process: `python -m benchmarks.fuzz.one_target NAME CORPUS_OR_INPUT [libFuzzer flags]`."""

import logging
import random
import sys
import time
from contextlib import suppress
from pathlib import Path
from types import FunctionType

import atheris

from allocator.errors import InputError
from testkit.fuzz_targets import TARGETS

MAX_SECONDS = 5


def instrument() -> None:
    """Instrument the plain functions. Numba cannot compile instrumented bytecode, so kernels get bounds checks."""
    for name, module in list(sys.modules.items()):
        if name.startswith(("allocator.", "tomllib.")):
            own = [value for value in vars(module).values() if getattr(value, "__module__", None) == name]
            methods = [method for value in own if isinstance(value, type) for method in vars(value).values()]
            for function in (*own, *methods):
                if isinstance(function, FunctionType) and function.__module__ == name:
                    atheris.instrument_func(function)


def mutate(data: bytes, most_bytes: int, seed: int) -> bytes:
    """Return a changed input. Half of the changes keep the length, since Parquet finds its parts by their offsets."""
    chance = random.Random(seed)
    if not data or chance.random() < 0.5:
        return atheris.Mutate(data, most_bytes)
    start = chance.randrange(len(data))
    old = data[start : start + chance.randint(1, 8)]
    new = atheris.Mutate(old, len(old))
    return (data[:start] + new + data[start + len(new) :])[:most_bytes]


def main() -> None:
    target, corpus = TARGETS[sys.argv[1]], Path(sys.argv[2])
    logging.disable()

    def run(data: bytes) -> None:
        for _ in range(2):  # The first try may have compiled a kernel.
            began = time.process_time()
            with suppress(InputError):
                target.run(data)
            if time.process_time() - began < MAX_SECONDS:
                return
        raise TimeoutError(f"this input takes more than {MAX_SECONDS} s of CPU time")

    # A changed log may turn out to be of another format, so the kernels of all are compiled now.
    for other in TARGETS.values():
        for seed in other.seeds() if other.run is target.run else ():
            run(seed)
    for number, seed in enumerate(target.seeds() if corpus.is_dir() else ()):
        (corpus / f"seed-{number}").write_bytes(seed)
    instrument()
    print(f"ready after {time.process_time():.1f} s of CPU time", flush=True)
    atheris.Setup([sys.argv[0], *sys.argv[2:]], run, custom_mutator=mutate)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
