"""Start the stream from a Flex Template, whose launcher passes every parameter as --name=value."""

import sys

from pipelines.cli import main

# A parameter's name cannot hold a hyphen.
HYPHENATED = {"--dead_letters", "--kafka_config", "--warm_start"}


def as_flag(argument: str) -> str:
    name, joined, value = argument.partition("=")
    return (name.replace("_", "-") if name in HYPHENATED else name) + joined + value


sys.exit(main(["stream", "--sdk_location=container", *map(as_flag, sys.argv[1:])]))
