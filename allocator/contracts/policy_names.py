"""The policy names that a pool may use. Checking a name imports no policy, so reading contracts stays fast.

Contracts and snapshots hold only the name and never a module's path, so opening one cannot choose which code runs. Only
installing a package or calling `register_policy` gives a name its meaning.
"""

from functools import cache

from allocator.errors import InputError, shown, suggestion

ENTRY_POINTS = "allocator.policies"
BUILT_IN = {
    "adaptive": "allocator.policies.adaptive:adaptive",
    "known-distribution": "allocator.policies.paper.known_distribution:KnownDistribution",
    "known-optimum": "allocator.policies.paper.known_optimum:KnownOptimum",
    "staged": "allocator.policies.paper.staged:Staged",
    "staged-auto": "allocator.policies.paper.staged:StagedAuto",
    "greedy": "allocator.policies.baselines.greedy:Greedy",
    "dual-descent": "allocator.policies.baselines.dual_descent:DualDescent",
}
OF_THE_PAPER = tuple(name for name, path in BUILT_IN.items() if ".paper." in path)
REGISTERED: dict[str, type] = {}


def check_policy_name(name: str) -> None:
    """Raise InputError, with a suggestion, if no policy has this name."""
    if name in BUILT_IN or name in REGISTERED or name in installed_policies():
        return
    names = list(dict.fromkeys([*BUILT_IN, *REGISTERED, *installed_policies()]))
    hint = suggestion(name, names) or (
        f" The policies are {', '.join(names)}. Install one of your own with an entry point in {ENTRY_POINTS}."
    )
    raise InputError(f"unknown policy {shown(name)}.{hint}")


@cache
def installed_policies() -> dict[str, str]:
    """Return the import path of each policy that an installed package declares as an entry point."""
    from importlib.metadata import entry_points

    return {entry.name: entry.value for entry in entry_points(group=ENTRY_POINTS)}
