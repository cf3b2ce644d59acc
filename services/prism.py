"""Build Prism, Beam's local runner, for the installed Beam. `python -m services.prism` prints the program's path."""

import sys
from pathlib import Path

from allocator.errors import AllocatorError
from services.go_programs import beam_program


def prism_binary() -> Path:
    return beam_program("prism", "go/cmd/prism")


if __name__ == "__main__":
    try:
        print(prism_binary())
    except AllocatorError as error:
        sys.exit(str(error))
