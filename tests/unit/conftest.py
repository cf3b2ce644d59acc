import json

import pytest

from pipelines.cli import main
from tests.markets import write_log, write_pools


@pytest.fixture
def ask(tmp_path, capsys):
    """Return a function that runs a command on a pool and its records, and returns the exit status and the output."""

    def run(command, pools, records, *flags):
        contracts = write_pools(tmp_path / "pools.toml", *(pools if isinstance(pools, list) else [pools]))
        logs = [] if records is None else [str(write_log(tmp_path / "log.jsonl", records))]
        status = main([command, *logs, "--pools", str(contracts), *flags])
        out, err = capsys.readouterr()
        return status, json.loads(out) if "--json" in flags and out else out + err

    return run
