"""Make an example, replay it through Beam, and print the result beside greedy's."""

from __future__ import annotations

import argparse
from dataclasses import replace
from pathlib import Path
from shlex import quote

from allocator.errors import InputError
from allocator.formats.writing import replacing, writing
from pipelines.cli import arguments, replay, terminal
from pipelines.cli.status_table import print_policies, print_statuses

REQUESTS = 50_000
LINE_ITEMS = 11


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "example",
        nargs="?",
        choices=("parcels", "ads"),
        default="parcels",
        help="parcels for five carriers, the default, or a month of ads for line items on staggered dates",
    )
    parser.add_argument(
        "--out", metavar="DIR", help="where to put the example and its results; default: demo or demo-ads"
    )


def run(args: argparse.Namespace) -> int:
    from allocator.formats.files import LocalFiles
    from allocator.reporting.run_folder import REPORT, RunFolder
    from allocator.requests.example import CONTRACTS, example_log
    from allocator.requests.example_ads import ads_example
    from pipelines.embedded.replay_config import ReplayConfig

    terminal.tidy_up_on_signals()
    if args.example == "ads":
        default, contents = "demo-ads", ads_example(REQUESTS, LINE_ITEMS, seed=0)
        task = (
            f"Serving four weeks of impressions to {LINE_ITEMS} line items and an exchange, planned on the four before"
        )
    else:
        default, task = "demo", f"Routing {REQUESTS:,} parcels to five carriers"
        contents = {"pools.toml": CONTRACTS.format(requests=REQUESTS).encode(), "requests.jsonl": example_log(REQUESTS)}
    folder, files = Path(default if args.out is None else args.out), LocalFiles()
    pools, log = folder / "pools.toml", folder / "requests.jsonl"
    _write_new({folder / name: content for name, content in contents.items()})
    terminal.note(f"{task}. The first run compiles the kernels, once.")
    config = ReplayConfig(arguments.pools_of(str(pools)), [str(log)], files, RunFolder(str(folder), files))
    with config.folder.held():
        summary = replay.replay(config, replay.choose_engine("beam", [], []), log.stat().st_size)
    config = replace(
        config, pools=arguments.pools_of(str(pools), "greedy"), folder=RunFolder(str(folder / "greedy"), files)
    )
    with config.folder.held():
        greedy = replay.replay(config, replay.choose_engine("local", [], []), log.stat().st_size)

    print_statuses(summary["pools"])
    print_policies([*summary["pools"].values(), *greedy["pools"].values()])
    inputs = f"{quote(str(log))} --pools {quote(str(pools))}"
    terminal.note("")
    terminal.note(f"Open {folder / REPORT} to see how it went. Then edit {pools} and try:")
    terminal.note(f"  allocator check {inputs}")
    terminal.note(f"  allocator replay {inputs} --out {quote(str(folder / 'mine'))}")
    return 0


def _write_new(contents: dict[Path, bytes]) -> None:
    """Write the files, unless one of them already exists with other content."""
    for path, content in contents.items():
        if path.exists() and path.read_bytes() != content:
            raise InputError(f"{path}: this file is not the example's, and would be lost. Choose another --out.")
    for path, content in contents.items():
        with writing(path, flag="--out"):
            path.parent.mkdir(parents=True, exist_ok=True)
            if not path.exists():
                with replacing(path) as file:
                    file.write(content)
