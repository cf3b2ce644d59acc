"""Run a test where only the loopback interface exists, because Prism listens on every interface."""

import os
import subprocess
import sys
from functools import wraps

from services.prism import prism_binary

_UNSHARE = ["unshare", "--map-root-user", "--net", "sh", "-c", 'PATH="$PATH:/usr/sbin"; ip link set lo up && "$@"', "-"]


def prism_flag():
    return f"--prism_location={prism_binary()}"


def in_own_network(test):
    """Make a test run itself again, with its fixtures, in a new network namespace."""

    @wraps(test)
    def run(**fixtures):
        if os.environ.get("IN_OWN_NETWORK"):
            return test(**fixtures)
        prism_binary()  # Building it needs the network.
        name = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")
        command = [*_UNSHARE, sys.executable, "-m", "pytest", "-q", "--tb=short", "--show-capture=no", name]
        inner = subprocess.run(command, env=os.environ | {"IN_OWN_NETWORK": "1"}, capture_output=True, text=True)
        assert inner.returncode == 0, inner.stdout[-20_000:] + inner.stderr
        return None

    return run
