"""Build Prism, Beam's local runner, for the installed Beam. `python -m services.prism` prints the program's path."""

import argparse
import sys
from pathlib import Path

from allocator.errors import AllocatorError
from services.flink_java import BEAM_VERSION
from services.go_programs import beam_program


def prism_binary(release: str | None = None) -> Path:
    return beam_program("prism", "go/cmd/prism", release)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--for-flink", action="store_true", help=f"build it for Beam {BEAM_VERSION}, installed or not")
    try:
        print(prism_binary(BEAM_VERSION if parser.parse_args().for_flink else None))
    except AllocatorError as error:
        sys.exit(str(error))
