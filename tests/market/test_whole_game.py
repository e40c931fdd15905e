"""Verification, shared error, value, the decline fee and lots, as the market plays them."""

import numpy as np
import pytest
import torch
from scipy import stats
from support import contracts_of

from cope_abm import Bidder, Contracts, Cope, InputError, Mechanism, Scenario
from cope_abm.experiments.evaluation.outcomes import expected_outcomes
from cope_abm.market.tally import Tally, hired_if_truthful


def played(agent="truthful", markets=8192, **settings):
    market = Scenario(population=[{"agent": agent}], **settings).market()
    return next(market.play(markets, np.random.default_rng(0)))


class Picky(Bidder):
    def accept(self, types, contracts):
        return types < 0.5


def test_the_truth_comes_out_by_chance_and_is_hidden_otherwise():
    class PaysTheTruth(Cope):
        def payments(self, contracts, accepted, reports, truth, verified):
            self.saw = truth
            return (truth * verified)[:, None].expand_as(reports)

    one = played(mechanism=PaysTheTruth, verification=0.3, signal={"mean": 2})
    assert float(one.verified.double().mean()) == pytest.approx(0.3, abs=1e-3)
    assert stats.ks_2samp(one.truth[one.verified], one.truth[~one.verified]).pvalue > 0.01
    assert torch.equal(one.payments[:, 0], one.truth * one.verified)
    assert torch.equal(one.game.mechanism.saw, one.truth.where(one.verified, 2))
    assert one.frame()["verified"].mean() == pytest.approx(0.3, abs=1e-3)
    assert not played(mechanism="cope-peer", verification=0).verified.any()


def test_agents_see_x_and_are_scored_on_the_truth():
    plain, shared = played(), played(signal={"shared_variance": 4})
    assert torch.equal(plain.types, shared.types)
    torch.testing.assert_close(plain.observations, shared.observations)
    error = shared.truth - plain.truth
    assert stats.kstest(error, stats.norm(0, 2).cdf).pvalue > 0.01
    assert abs(np.corrcoef(error, plain.truth)[0, 1]) < 0.04
    _, fee, penalty, bonus = shared.contracts
    loss = (shared.truth[:, None] - shared.reports) ** 2
    torch.testing.assert_close(shared.payments, fee + bonus - penalty * loss)


def test_cope_returns_the_penalty_for_the_shared_error():
    plain = contracts_of([0.2, 0.7])
    shared = contracts_of([0.2, 0.7], signal={"shared_variance": 4})
    assert shared[:3] == pytest.approx(plain[:3])
    assert shared[3] == pytest.approx(plain[3] + 4 * plain[2])


def test_value_prices_the_loss_and_decline_fees_go_to_the_principal():
    one = played(Picky, value=3, decline_fee=0.25)
    loss = (one.truth - one.prediction) ** 2
    assert (one.payments[~one.accepted] == -0.25).all()
    assert (one.utilities[~one.accepted] == -0.25).all()
    torch.testing.assert_close(one.outcomes["prediction_error"], loss)
    torch.testing.assert_close(one.outcomes["principal_payoff"], -3 * loss - one.payments.sum(1))
    torch.testing.assert_close(one.outcomes["network_profit"], -3 * loss - one.costs.sum(1))


@pytest.mark.parametrize(
    "settings",
    [
        {"signal": {"shared_variance": 0.5}},
        {"signal": {"shared_variance": 0.5, "loss": "absolute"}},
        {"signal": {"shared_variance": 0.5}, "mechanism": "accuracy-bonus"},
        {"signal": "poisson", "mechanism": "cope-spot-check", "verification": 0.5},
    ],
)
def test_expected_outcomes_are_the_means_of_the_played_ones(settings):
    one = played(Picky, 16384, value=3, decline_fee=0.25, types={"low": 0.1}, **settings)
    for name, expected in expected_outcomes(one).items():
        noise = one.outcomes[name] - expected
        assert abs(noise.mean()) < 4 * noise.std() / len(noise) ** 0.5, name


def test_a_fee_that_is_not_charged_is_warned_of():
    assert "not charged" in Scenario("homogeneous", decline_fee=0.1).warnings()[0]
    assert played(Picky, mechanism="homogeneous", decline_fee=0.1).payments[0].count_nonzero() < 5
    assert Scenario(decline_fee=0.1).warnings() == ()


def raffle(draw):
    class Raffle(Mechanism):
        takes_bids = False

        def contracts(self, bids):
            return Contracts(bids, torch.as_tensor(draw(tuple(bids.shape))), 0 * bids, 0 * bids)

        def payment(self, contracts, reports, truth):
            return contracts.fee + torch.as_tensor(draw(tuple(reports.shape)))

    return Raffle


@pytest.mark.parametrize("draw", [torch.rand, np.random.random])
def test_markets_played_from_one_generator_see_the_same_lots(draw):
    first, second = (played(agent, 64, mechanism=raffle(draw)) for agent in ("truthful", "shirker"))
    assert torch.equal(first.payments, second.payments)
    assert not torch.allclose(first.payments, 2 * first.contracts.fee)
    assert Scenario(mechanism=raffle(draw)).warnings() == ()


@pytest.mark.parametrize(
    "draw",
    [
        lambda shape: np.random.default_rng().random(shape),
        np.random.default_rng(0).random,
        lambda shape, kept=np.random.default_rng(0): kept.random(shape) < 0.02,  # noqa: B008
    ],
    ids=["a new generator", "a kept one", "one that seldom matters"],
)
def test_lots_that_no_seed_reaches_are_refused(draw):
    with pytest.raises(InputError, match="draw_uniform"):
        Scenario(mechanism=raffle(draw))


def test_no_seat_is_favoured_by_a_rule_without_bids():
    class FirstSeat(Mechanism):
        takes_bids = False

        def contracts(self, bids):
            return Contracts(bids, 0 * bids, 0 * bids, 0 * bids)

        def payments(self, contracts, accepted, reports, truth, verified):
            return (torch.arange(reports.shape[1]) == 0).double().expand_as(reports)

    assert played(mechanism=FirstSeat).payments.mean(0).numpy() == pytest.approx(0.2, abs=0.02)


def test_a_bid_is_no_lie_where_it_changes_nothing():
    class Inflated(Bidder):
        def bid(self, types):
            return types.where(types < 0.5, 1.0)

    class PaysTheBid(Mechanism):
        def contracts(self, bids):
            return Contracts(0 * bids, bids, 0 * bids, 0 * bids)

    def bid_error(mechanism):
        one = played(Inflated, 256, mechanism=mechanism, cost="linear")
        tally = Tally(torch.ones(5, dtype=torch.bool))
        tally.add(one, hired_if_truthful(one))
        return tally.results().bid_error

    # At the price 1, every type above 3/8 is asked for no effort and gets the same bonus.
    assert bid_error({"name": "accuracy-bonus", "price": 1}) == 0
    assert bid_error(PaysTheBid) == pytest.approx((1 / 24) ** 0.5, rel=0.05)
