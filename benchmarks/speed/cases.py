"""Provide the logs that are measured. They are generated when first needed, unless outside ones are given."""

import shutil
import sys
from pathlib import Path
from pkgutil import resolve_name
from typing import NamedTuple

from benchmarks.speed.measuring import Row, python


class Cases(NamedTuple):
    work: Path
    outside: Path | None  # Its folders, such as carriers-1000000, are used in place of generated ones.
    shrink: int

    def requests(self, full_size: int) -> int:
        return full_size // self.shrink

    def folder(self, generator: str, full_size: int) -> Path:
        """Return a folder that holds the case's `pools.toml` and `requests.jsonl`."""
        name = f"{generator}-{self.requests(full_size)}"
        if self.outside and (self.outside / name).is_dir():
            return self.outside / name
        if not (self.work / name).exists():
            python("-m", "benchmarks.speed.cases", generator, self.requests(full_size), self.work / name)
        return self.work / name

    def discard(self, folder: Path) -> None:
        if folder.parent == self.work:
            shutil.rmtree(folder)


def rows_of(measure: str, cases: Cases) -> list[Row]:
    return list(resolve_name(measure)(cases))


if __name__ == "__main__":
    import gc

    from testkit.generators import GENERATORS

    gc.disable()
    GENERATORS[sys.argv[1]](int(sys.argv[2]), 1).write(Path(sys.argv[3]))
