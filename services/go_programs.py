"""Build the programs of Beam that are written in Go, once, and keep them under `.services/`."""

import os
import shutil
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from allocator.errors import AllocatorError
from services.jars import CACHE

_MODULE = "github.com/apache/beam/sdks/v2"


def beam_program(name: str, package: str, release: str | None = None) -> Path:
    """Return the path of a program of Beam, by default the installed one. Building it takes up to four CPU minutes."""
    release = release or version("apache-beam")
    binary = CACHE / f"{name}-{release}"
    if binary.is_file():
        return binary
    go = shutil.which("go", path=CACHE / "go/bin") or shutil.which("go")  # The first stands in for an old Go.
    if go is None:
        raise AllocatorError("`go` is not on the PATH. Install Go 1.21 or later from https://go.dev/dl/.")
    CACHE.mkdir(exist_ok=True)
    print(f"Building Beam's {name} with Go, once, as {binary}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=CACHE, prefix="building-") as scratch:
        # With GOTOOLCHAIN=auto, an older Go fetches the release of Go that Beam asks for.
        environment = os.environ | {"GOBIN": scratch, "GOTOOLCHAIN": "auto"}
        command = [go, "install", f"{_MODULE}/{package}@v{release}"]
        built = subprocess.run(command, cwd=scratch, env=environment, capture_output=True, text=True, check=False)
        if built.returncode:
            raise AllocatorError(
                f"Go could not build Beam's {name}. It needs Go 1.21 or later.\n{built.stderr[-2000:]}"
            )
        Path(scratch, Path(package).name).replace(binary)
    return binary
