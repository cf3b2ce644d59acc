import pytest

from testkit.fuzz_targets import TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_the_fuzzer_starts_from_inputs_that_are_accepted(name):
    """A seed that is refused would leave the fuzzer outside the code that it is meant to reach."""
    seeds = TARGETS[name].seeds()
    assert len(seeds) > 1
    for seed in seeds:
        TARGETS[name].run(seed)
