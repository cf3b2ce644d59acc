"""A cluster's failures in the user's words. They arrive as one text of Java's and Python's tracebacks."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

import grpc

from allocator.errors import AllocatorError, InputError

_OURS = re.compile(r"^(?:allocator|pipelines)\.[\w.]+\.(\w+Error): (.*?)(?: \[while running .*)?$", re.MULTILINE)
_MOST_SHOWN = 3000


def cause_in(trace: str) -> tuple[str, AllocatorError] | None:
    """The last of the project's own errors, with the name of its class."""
    for kind, message in _OURS.findall(trace)[-1:]:
        return kind, (InputError if kind == InputError.__name__ else AllocatorError)(message)
    return None


@contextmanager
def explained_failures() -> Iterator[None]:
    try:
        yield
    except (grpc.RpcError, grpc.FutureTimeoutError):
        raise AllocatorError("Beam's job server has stopped answering. The job may still be running.") from None
    except ValueError as error:
        if not str(error).startswith("Pipeline has validations errors"):
            raise
        raise InputError(" ".join(str(error).partition(":")[2].split())) from None
    except RuntimeError as error:
        if found := cause_in(str(error)):
            raise found[1] from None
        raise AllocatorError(f"The job failed; see the runner's logs. {str(error)[-_MOST_SHOWN:]}") from None
