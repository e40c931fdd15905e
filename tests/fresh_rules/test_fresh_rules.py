"""The audit against hand-written rules of known regret.

The worst fault is to pass a broken rule, so this takes the broken forms. `make figures` audits all
forty cases, and fails on a wrong verdict too.
"""

import pytest
from known_regret.exam import examine, faults

from fresh_rules import FAMILIES, case

# Four of the families that pay by noisy peers take up to a quarter of an hour each.
NOISIEST = {"one-check", "random-partner", "peer-counts", "peer-median"}


@pytest.mark.slow
@pytest.mark.parametrize("family", [name for name in FAMILIES if name not in NOISIEST])
def test_a_broken_rule_is_caught_with_its_regret(family):
    mark = examine(case(f"{family}/broken"))
    assert not faults([mark])
    assert not mark.inconclusive


@pytest.mark.slow
def test_a_truthful_rule_whose_noise_lies_in_the_rivals_bids_is_cleared():
    assert examine(case("relay/truthful")).verdict == "no-gain-found"
