"""Only what the free decisions can change counts toward the tolerance."""

import pytest
import torch
from label_worlds import whole_batch_regret

from cope_abm import Contracts, Mechanism, Scenario

ROUGH = {"audit.effort": 0.1}


@pytest.mark.parametrize(
    "keys", [{"enforced": ["effort", "participation"]}, {"mechanism.fee": 200}], ids=str
)
def test_a_cost_that_nobody_can_avoid_hides_no_gain_on_labels(keys):
    """By enumeration, honest labels score 0.208, one label throughout 0, and the best map 0.216."""
    regret = whole_batch_regret("confused", "diagonal", 20)
    audit = Scenario("dasgupta-ghosh", **{"types.high": 20}, **keys, **ROUGH).audit()
    assert audit.verdict == "manipulable"
    assert audit.regret.mean == pytest.approx(regret, abs=4 * audit.regret.mean_se)
    assert audit.tolerance == pytest.approx(1e-4 * 0.208, rel=0.03)


class Skewed(Mechanism):
    """Scores a report against the truth plus 0.1, so that shifting it gains 0.1²."""

    def __init__(self, economy, fee: float = 0.0, bids: bool = False):
        super().__init__(economy)
        self.fee, self.takes_bids = fee, bids

    def contracts(self, bids):
        ones = torch.ones_like(bids)
        return Contracts(ones, self.fee * ones, ones, 0 * ones)

    def payment(self, contracts, reports, truth):
        return contracts.fee - (reports - truth - 0.1) ** 2


@pytest.mark.parametrize(
    "keys",
    [
        {"enforced": ["effort", "participation"], "types.high": 1e5},
        {"enforced": ["effort", "participation"], "types.high": 1e5, "mechanism.bids": True},
        {"enforced": ["participation"], "mechanism.fee": -1e5, "types.high": 0.25001},
    ],
    ids=["a cost", "a cost that no bid changes", "a fee"],
)
def test_nor_on_numbers(keys):
    """The type 0.25 likes the effort 1 best. Work and report then move 0.5 + 0.125 at most."""
    audit = Scenario(mechanism=Skewed, **{"types.low": 0.24999}, **keys, **ROUGH).audit()
    assert audit.verdict == "manipulable"
    assert audit.regret.mean == pytest.approx(0.01, rel=0.05)
    assert audit.tolerance < 1e-4 * 0.7


def test_a_gain_within_a_wide_tolerance_is_named():
    audit = Scenario("dasgupta-ghosh", **{"audit.tolerance": 0.2}, **ROUGH).audit()
    assert audit.verdict == "no-gain-found"
    assert audit.best_deviation.description in audit.explanation
    assert "no way" not in audit._repr_html_()
