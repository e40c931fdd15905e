import mesa
import numpy as np
import pytest
import torch
from scipy import stats
from support import tensor

from cope_abm import Bidder, Scenario


def played(agent="truthful", markets=4096, **settings):
    crowd = [{"agent": agent, "count": 1}, {"agent": "truthful"}]
    market = Scenario(**{"population": crowd, **settings}).market()
    market.markets = markets
    market.step()
    return market.round


def test_the_market_is_a_mesa_model_that_collects_data():
    market = Scenario("mixed-crowd").market()
    for _ in range(3):
        market.step()
    data = market.datacollector.get_model_vars_dataframe()
    assert isinstance(market, mesa.Model)
    assert len(market.agents) == 6
    assert len(data) == 3
    assert data["principal_payoff"].to_numpy() == pytest.approx(
        -data["prediction_error"] - data["payments"]
    )


def test_a_round_follows_the_eight_steps():
    one = played(signal={"mean": 3, "variance": 4})
    effort, fee, penalty, bonus = one.contracts
    seen, tau = one.observations, 0.25
    assert torch.equal(one.bids, one.types)
    assert torch.equal(one.efforts, effort)
    torch.testing.assert_close(one.reports, (tau * 3 + effort * seen) / (tau + effort))
    pooled = (tau * 3 + (effort * seen).sum(1)) / (tau + effort.sum(1))
    torch.testing.assert_close(one.prediction, pooled)
    due = fee + bonus - penalty * (one.truth[:, None] - one.reports) ** 2
    torch.testing.assert_close(one.payments, due)
    noise = (seen - one.truth[:, None]) * effort.sqrt()
    assert stats.kstest(noise.flatten(), "norm").pvalue > 0.01
    assert stats.kstest(one.truth, stats.norm(3, 2).cdf).pvalue > 0.01


def test_types_are_independent_draws_from_each_groups_law():
    crowd = [{"agent": "truthful", "count": 1, "types": {"high": 0.3}}, {"agent": "truthful"}]
    types = played(population=crowd, markets=16384).types.numpy() / [0.3, 1, 1, 1, 1]
    assert all(stats.kstest(column, "uniform").pvalue > 0.01 for column in types.T)
    assert np.abs(np.corrcoef(types.T) - np.eye(5)).max() < 0.02


def test_a_tie_is_drawn_by_lot():
    class Stubborn(Bidder):
        def bid(self, types):
            return torch.full_like(types, 0.2)

    hired = played(cost="linear", population=[{"agent": Stubborn}]).contracts.hired.double()
    assert (hired.sum(1) == 1).all()
    assert hired.mean(0).numpy() == pytest.approx(0.2, abs=0.03)


def test_the_fixed_rules_do_what_they_say():
    shader = played({"name": "shader", "factor": 0.5})
    assert torch.equal(shader.bids[:, 0], shader.types[:, 0] / 2)
    shirker = played({"name": "shirker", "factor": 0.25})
    assert torch.equal(shirker.efforts[:, 0], shirker.contracts.effort[:, 0] / 4)
    assert played("parrot", signal={"mean": 7}).reports[:, 0].numpy() == pytest.approx(7)
    raw = played("raw-reporter")
    torch.testing.assert_close(raw.reports[:, 0], raw.observations[:, 0])


def test_a_sybil_pays_for_one_observation():
    one = played("sybil")
    assert one.bids.shape[1] == 6
    assert torch.equal(one.types[:, 0], one.types[:, 1])
    assert not one.efforts[:, 1].any()


@pytest.mark.parametrize("deposit", [0, 0.3])
def test_limited_liability_floors_payments(deposit):
    assert played().payments.min() < -0.5
    assert played(limited_liability=True, deposit=deposit).payments.min() == -deposit


def test_a_wrong_prior_misleads_the_principal_alone():
    # One report r at effort Q is taken as it is; with nobody hired the believed mean stands.
    one = played(cost="linear", belief={"signal": {"mean": 2}})
    hired = one.contracts.hired.any(1)
    assert (one.prediction[~hired] == 2).all()
    torch.testing.assert_close(one.reports, one.efforts * one.observations / (1 + one.efforts))


def test_risk_aversion_is_exponential_utility():
    one = played(risk_aversion=0.5)
    expected = (1 - torch.exp(-0.5 * (one.payments - one.costs))) / 0.5
    torch.testing.assert_close(one.utilities, expected)


def test_learners_share_a_policy_or_start_from_their_own():
    types = tensor([[0.2], [0.6]])
    for shared, strategies in [(True, 1), (False, 5)]:
        market = Scenario(training={"shared": shared}).market()
        assert (
            len({tuple(a.placed_bids(types)[:, 0].tolist()) for a in market.bidders}) == strategies
        )
