"""Payments that depend on the others."""

import pytest
import torch
from support import slow

from cope_abm import Contracts, Mechanism, Scenario


@pytest.mark.slow
def test_the_contest_rewards_exaggeration():
    # By quadrature over the estimate, the truth and the rivals' reports: 0.0118.
    result = Scenario("contest").audit()
    assert result.regret.mean == pytest.approx(0.0118, abs=6e-4)
    assert "times as far" in result.explanation


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        slow("relative-score", {}),
        ("cope-spot-check", {}),
        ("accuracy-bonus", {"limited_liability": True}),
        slow("accuracy-bonus", {"cost": "linear"}),
        slow("cope-peer", {"verification": 0.25}),
    ],
)
def test_truthful_play_is_an_equilibrium(name, settings):
    assert Scenario(name, **settings).audit().verdict == "no-gain-found"


class SecretCoin(Mechanism):
    """Verified work that costs at most 0.01 pays 1 if the next bidder bid below 1/2, else −0.8."""

    verifies_work = True

    def contracts(self, bids):
        return Contracts(torch.full_like(bids, 0.01), 0 * bids, 0 * bids, 1 + (bids < 0.5).double())

    def payments(self, contracts, accepted, reports, truth, verified):
        return torch.where(contracts.bonus.roll(1, 1) > 1, 1.0, -0.8)


@pytest.mark.slow
def test_a_deviation_cannot_peek_at_the_others():
    # Whoever knew the coin would decline half of the time, and gain 0.4.
    result = Scenario(mechanism=SecretCoin, cost="linear", agents=2).audit()
    assert result.verdict != "manipulable"
    assert result.regret.mean < 1e-3
    assert result.payoff == pytest.approx(0.1 - 0.005, abs=0.02)


def test_a_hidden_truth_cannot_be_seen():
    seen = []

    class Curious(SecretCoin):
        def payments(self, contracts, accepted, reports, truth, verified):
            seen.append(truth[~verified])
            return contracts.bonus

    crowd = {"population": [{"agent": "truthful"}], "signal": {"mean": 7}}
    market = Scenario(mechanism=Curious, verification=0.5, **crowd).market()
    market.step()
    assert seen[-1].unique().tolist() == [7]
    assert market.round.truth[~market.round.verified].std() > 0.9


@pytest.mark.slow
def test_evaluate_warns_where_best_responses_are_no_equilibrium():
    assert "no equilibrium" in Scenario("output-agreement").evaluate().warnings[-1]
    assert Scenario("relative-score").evaluate().warnings == ()
