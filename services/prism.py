"""Build Prism, Beam's local runner, for the installed Beam. `python -m services.prism` prints the program's path."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from allocator.errors import AllocatorError
from services.jars import CACHE

PACKAGE = "github.com/apache/beam/sdks/v2/go/cmd/prism"


def prism_binary() -> Path:
    """Return the path of Prism under `.services/`. The first call builds it with Go, in about four CPU minutes."""
    release = version("apache-beam")
    binary = CACHE / f"prism-{release}"
    if binary.is_file():
        return binary
    if shutil.which("go") is None:
        raise AllocatorError("`go` is not on the PATH. Install Go 1.21 or later from https://go.dev/dl/.")
    CACHE.mkdir(exist_ok=True)
    print(f"Building Prism with Go, once, as {binary}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=CACHE, prefix="building-") as scratch:
        # With GOTOOLCHAIN=auto, an older Go fetches the release of Go that Beam asks for.
        environment = os.environ | {"GOBIN": scratch, "GOTOOLCHAIN": "auto"}
        command = ["go", "install", f"{PACKAGE}@v{release}"]
        go = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True, check=False)
        if go.returncode:
            raise AllocatorError(f"Go could not build Prism. It needs Go 1.21 or later.\n{go.stderr[-2000:]}")
        Path(scratch, "prism").replace(binary)
    return binary


if __name__ == "__main__":
    try:
        print(prism_binary())
    except AllocatorError as error:
        sys.exit(str(error))
