"""Print results to standard output, and messages and progress to standard error. No text is read as markup."""

from __future__ import annotations

import io
import json
import logging
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TextIO

from rich.console import Console
from rich.progress import BarColumn, Progress, SpinnerColumn, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text

from allocator.errors import AllocatorError, printable
from allocator.formats.writing import writing

UNFOLDED_WIDTH = 200  # Output to a file or a pipe gets this width, so that its tables are not folded.


class _Output(Console):
    def print(self, *objects: Any, **options: Any) -> None:
        with _writing_output():
            super().print(*objects, **options)


def output() -> Console:
    console = _Output(markup=False, highlight=False, emoji=False)
    if not console.is_terminal:
        console.width = UNFOLDED_WIDTH
    return console


def print_json(value: object) -> None:
    """Print the value as JSON in ASCII, so that no name can act on a terminal."""
    with _writing_output():
        print(json.dumps(value, indent=2, allow_nan=False), flush=True)


def close_output() -> None:
    """Drop what could not be written to standard output, or Python would complain of it again at exit."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def _writing_output() -> Iterator[None]:
    try:
        with writing("standard output"):
            yield
    except AllocatorError:
        close_output()
        raise


_messages = Console(stderr=True, markup=False, highlight=False, emoji=False)


def note(message: str) -> None:
    _messages.print(printable(message), soft_wrap=True)


def warning(message: str) -> None:
    _messages.print(Text.assemble(("warning: ", "yellow"), printable(message)), soft_wrap=True)


def error(message: str) -> None:
    _messages.print(Text.assemble(("error: ", "bold red"), printable(message)), soft_wrap=True)


class _OwnWarningsHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name.partition(".")[0] in ("allocator", "pipelines"):
            warning(record.getMessage())


def route_logs() -> None:
    """Show the project's own warnings. What fails in a library reaches the user as an exception."""
    logging.basicConfig(level=logging.WARNING, handlers=[_OwnWarningsHandler()])


def tidy_up_on_signals() -> None:
    """Treat SIGTERM as Ctrl-C, so that unfinished files are removed."""
    for number in (signal.SIGTERM, signal.SIGINT):  # A script's background process starts with SIGINT ignored.
        signal.signal(number, signal.default_int_handler)


class _MainThreadOnly(io.TextIOBase):
    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write(text) if threading.current_thread() is threading.main_thread() else len(text)


def hide_worker_tracebacks() -> None:
    """Drop what other threads print on standard error.

    Prism's worker runs on threads of this process. It prints a traceback for each failure, which the job then reports
    anyway, and for each bundle that is under way when the job stops.
    """
    sys.stderr = _MainThreadOnly(sys.stderr)


@contextmanager
def progress(title: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a progress bar during the block if standard error is a terminal, and yield a function that advances it."""
    columns = (SpinnerColumn(), TextColumn(title, markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn())
    hidden = not _messages.is_terminal
    with Progress(*columns, console=_messages, transient=True, disable=hidden, redirect_stdout=False) as bar:
        task = bar.add_task(title, total=total or None)
        yield lambda amount: bar.advance(task, amount)
