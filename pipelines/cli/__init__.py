"""Run the `allocator` command. Each subcommand's module imports its heavy parts only when it runs."""

from __future__ import annotations

import argparse
import atexit
import gc
import io
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from allocator import __version__
from allocator.errors import AllocatorError, InputError
from pipelines.cli import terminal
from pipelines.cli.address_space import reserve_little_if_capped
from pipelines.cli.environment import CommandParser

SUBCOMMANDS = ("demo", "prepare", "check", "compare", "replay", "stream", "send", "status")
FAILURE, WRONG_CALL, INTERRUPTED = 1, 2, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a subcommand and return its exit status. Without `arguments`, take them from the command line."""
    reserve_little_if_capped()
    if arguments is None:
        _start_and_stop_quickly()
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # Its encoding may lack a dash or a letter of a name.
    args = _parse(sys.argv[1:] if arguments is None else arguments)
    terminal.route_logs()
    try:
        return args.run(args)
    except BrokenPipeError:
        terminal.close_output()
        return FAILURE
    except (Exception, KeyboardInterrupt) as error:
        if (cause := _explained_cause(error)) is None:
            raise
        if isinstance(cause, KeyboardInterrupt):
            terminal.error("Interrupted.")
            return INTERRUPTED
        if isinstance(cause, MemoryError):
            terminal.error("Out of memory. Raise the limit, or try a shorter log, --engine local or --no-bound.")
            return FAILURE
        terminal.error(str(cause).partition(" [while running ")[0])
        return WRONG_CALL if isinstance(cause, InputError) else FAILURE


def _start_and_stop_quickly() -> None:
    """Tune a process that runs only this command. Together these settings save about a fifth of a short replay."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # Nothing here uses its threads, which spin as they start.
    gc.set_threshold(100_000)  # Imports make many objects and almost no garbage.
    atexit.register(gc.freeze)


def _parse(arguments: Sequence[str]) -> argparse.Namespace:
    """Parse the call. A subcommand that declares `beam_flags` gets the arguments that it does not know there."""
    parser = CommandParser(
        prog="allocator",
        description="Give each request a channel, so that revenue is high and every resource ends within its limits.",
        epilog="Start with `allocator demo`. Each command has its own --help.",
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=__version__)
    commands = parser.add_subparsers(title="commands", required=True, metavar="COMMAND", dest="command")
    for name in SUBCOMMANDS:
        module = import_module(f"{__name__}.{name}")
        command = commands.add_parser(name, help=module.__doc__, description=module.__doc__, allow_abbrev=False)
        module.add_arguments(command)
        command.set_defaults(run=module.run)
    args, others = parser.parse_known_args(arguments or ["--help"])
    if hasattr(args, "beam_flags"):
        args.beam_flags = others
        args.own_flags = [flag for each in commands.choices[args.command].arguments for flag in each.option_strings]
    elif others:
        commands.choices[args.command].error(f"unrecognized arguments: {' '.join(others)}")
    return args


def _explained_cause(error: BaseException | None) -> BaseException | None:
    """Return the first error in this one's chain that needs no traceback, since Beam wraps what a step raises."""
    while error is not None and not isinstance(error, AllocatorError | OSError | MemoryError | KeyboardInterrupt):
        error = error.__cause__ or error.__context__
    return error
