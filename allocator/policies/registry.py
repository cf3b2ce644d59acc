"""Look up a policy's class by its name."""

from pkgutil import resolve_name

from allocator.contracts.policy_names import BUILT_IN, REGISTERED, check_policy_name, installed_policies
from allocator.contracts.pool import Pool
from allocator.errors import InputError, shown
from allocator.policies.interface import Policy


def register_policy(name: str, policy: type[Policy]) -> None:
    """Let pools in this process name a policy of your own. Other processes need an entry point instead."""
    if not isinstance(name, str) or not name or name in BUILT_IN:
        raise InputError(f"a policy cannot be named {shown(name)}. Give a name that no built-in policy has.")
    REGISTERED[name] = _checked(name, policy)


def make_policy(pool: Pool) -> Policy:
    """Create the pool's policy. Raise InputError if the name is unknown or the policy cannot serve the pool."""
    name = pool.policy
    check_policy_name(name)
    if name in BUILT_IN:
        return resolve_name(BUILT_IN[name])(pool)
    return (REGISTERED.get(name) or _loaded(name))(pool)


def _loaded(name: str) -> type[Policy]:
    path = installed_policies()[name]
    try:
        return _checked(name, resolve_name(path))
    except (ImportError, AttributeError) as error:
        raise InputError(f"policy {shown(name)}: cannot import {path}: {error}. Mend its entry point.") from None


def _checked(name: str, policy: object) -> type[Policy]:
    if not (isinstance(policy, type) and issubclass(policy, Policy)):
        raise InputError(f"policy {shown(name)}: expected a subclass of allocator.Policy, got {policy!r}.")
    return policy
