"""Two ways of writing the same game get the same verdict."""

import pytest
from support import BELL, slow

from cope_abm import Cope, Scenario
from cope_abm.mechanisms.accuracy_bonus import AccuracyBonus


class InPayment(Cope):
    def payment(self, contracts, reports, truth):
        return contracts.fee + contracts.bonus - contracts.penalty * (reports - truth) ** 2


class InPayments(Cope):
    def payments(self, contracts, accepted, reports, truth, verified):
        return self.payment(contracts, reports, truth[:, None])


class WithLots(Cope):
    def payment(self, contracts, reports, truth):
        checked = self.draw_uniform(reports) < 0.2
        fine = 5 * checked * contracts.penalty * (reports - truth) ** 2
        return contracts.fee + contracts.bonus - fine


class Unstated(AccuracyBonus):
    def payment(self, contracts, reports, truth):
        return super().payment(contracts, reports, truth)


@pytest.mark.parametrize(
    ("mechanism", "settings"),
    [
        (InPayment, {"signal": {"mean": 1000, "variance": 400}, "types": {"low": 5, "high": 80}}),
        slow(InPayment, {"signal": "poisson"}),
        slow(InPayment, {"signal": {"shared_variance": 0.3}, "cost": "linear"}),
        slow(WithLots, {}),
        slow(Unstated, {"cost": "linear"}),
    ],
)
def test_a_truthful_game_stays_truthful(mechanism, settings):
    assert Scenario(mechanism=mechanism, **settings).audit().verdict == "no-gain-found"


@pytest.mark.slow
def test_the_noise_of_idle_peers_is_not_taken_for_a_gain():
    # Against a bid near 0 the peers hardly work. That is too noisy for a sure `no-gain-found`.
    result = Scenario(mechanism="cope-peer", verification=0.3).audit()
    assert result.verdict != "manipulable"
    assert abs(result.regret.mean) < 1e-3 * result.stake


@pytest.mark.parametrize("mechanism", [InPayment, slow(InPayments), slow(WithLots)])
def test_the_bell_curves_exploit_keeps_its_size(mechanism):
    regret = Scenario(mechanism=mechanism, cost="linear", types=BELL).audit().regret
    assert regret.mean == pytest.approx(0.09456, rel=0.03)
