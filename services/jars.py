"""Fetch jars with Maven, once, and keep them under `.services/`."""

import hashlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

from allocator.errors import AllocatorError

CACHE = Path(__file__).resolve().parent.parent / ".services"
_PROGRAMS = {"java": "Java 17 or later (Debian: default-jdk-headless)", "mvn": "Maven (Debian: maven)"}


def fetch_jars(name: str, artifacts: Sequence[str]) -> Path:
    """Return a folder that holds `artifacts` ("group:artifact:version") and all that they need at run time."""
    _require("java")
    # The folder is named after its contents, so that a changed version is fetched afresh.
    folder = CACHE / f"{name}-{hashlib.sha256(' '.join(artifacts).encode()).hexdigest()[:12]}"
    if folder.is_dir():
        return folder
    _require("mvn")
    CACHE.mkdir(exist_ok=True)
    print(f"Fetching {name} with Maven, once, into {folder}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=CACHE, prefix="fetching-") as scratch:
        Path(scratch, "pom.xml").write_text(_pom(artifacts), encoding="utf-8")
        command = ["mvn", "-B", "-q", "dependency:copy-dependencies", "-DoutputDirectory=lib", "-DincludeScope=runtime"]
        maven = subprocess.run(command, cwd=scratch, capture_output=True, text=True, check=False)
        if maven.returncode:
            raise AllocatorError(f"Maven could not fetch {name}:\n{(maven.stdout + maven.stderr)[:2000]}")
        try:
            Path(scratch, "lib").rename(folder)
        except OSError:
            if not folder.is_dir():  # If it is there, another process has just fetched the same jars.
                raise
    return folder


def _require(program: str) -> None:
    if shutil.which(program) is None:
        raise AllocatorError(f"`{program}` is not on the PATH. Install {_PROGRAMS[program]}.")


def _pom(artifacts: Sequence[str]) -> str:
    dependency = (
        "<dependency><groupId>{}</groupId><artifactId>{}</artifactId><version>{}</version>"
        # KafkaIO names Confluent's jars for Avro only, and Maven Central does not have them.
        "<exclusions><exclusion><groupId>io.confluent</groupId><artifactId>*</artifactId></exclusion></exclusions>"
        "</dependency>"
    )
    dependencies = "".join(dependency.format(*artifact.split(":")) for artifact in artifacts)
    return (
        "<project><modelVersion>4.0.0</modelVersion><groupId>local</groupId><artifactId>jars</artifactId>"
        f"<version>0</version><dependencies>{dependencies}</dependencies></project>"
    )
