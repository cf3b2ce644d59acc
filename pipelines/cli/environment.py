"""Give each flag an environment variable, as containers prefer: --kafka-config has ALLOCATOR_KAFKA_CONFIG."""

from __future__ import annotations

import argparse
import os
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

Number = TypeVar("Number", int, float)
_SWITCH = {"1": True, "true": True, "yes": True, "0": False, "false": False, "no": False}


class CommandParser(argparse.ArgumentParser):
    """A parser that lists its arguments, which argparse keeps to itself."""

    def __init__(self, **settings: Any) -> None:
        self.arguments: list[argparse.Action] = []
        super().__init__(**settings)

    def add_argument(self, *names: Any, **settings: Any) -> argparse.Action:
        self.arguments.append(action := super().add_argument(*names, **settings))
        return action


def default_to_variables(parser: CommandParser) -> None:
    """Take the defaults of the flags added so far from variables. A flag wins, and an empty variable is ignored."""
    for action in parser.arguments:
        if not action.option_strings or action.dest == "help":
            continue
        name = "ALLOCATOR_" + action.option_strings[0].removeprefix("--").replace("-", "_").upper()
        if value := os.environ.get(name):
            # argparse passes a default that is text through `type`, and only if this command runs without the flag.
            action.default, action.required = value, False
            if action.nargs == 0:
                action.type = _one_of(_SWITCH, name)
            elif action.choices:
                action.type = _one_of({choice: choice for choice in action.choices}, name)
    example = "Each flag has a variable too, such as ALLOCATOR_BROKERS for --brokers."
    parser.epilog = f"{example} {parser.epilog or ''}"


def above_zero(kind: Callable[[str], Number]) -> Callable[[str], Number]:
    """Return an argparse `type` that takes only positive numbers of that kind."""

    def number(text: str) -> Number:
        if not 0 < (value := kind(text)) < 2**62:
            raise argparse.ArgumentTypeError(f"expected a number above 0, got {text!r}")
        return value

    return number


def _one_of(meanings: Mapping[str, object], variable: str) -> Callable[[str], object]:
    def choice(text: str) -> object:
        if text.lower() not in meanings:
            raise argparse.ArgumentTypeError(f"it, or {variable}, must be one of {', '.join(meanings)}")
        return meanings[text.lower()]

    return choice
