"""Learners under rules that users write: ties, fees, lots, and decisions fixed by hand."""

import numpy as np
import pytest
import torch
from ablation import errors
from support import rms, tensor
from training_by_hand import played, trained

from cope_abm import Bidder, Contracts, GradientLearner, Mechanism


class AllPay(Mechanism):
    """The lowest bidder does the task for 1, and everyone pays 1 less its bid."""

    verifies_work = True

    def contracts(self, bids):
        wins = (torch.arange(bids.shape[1]) == bids.argmin(1, keepdim=True)).double()
        return Contracts(wins, wins - (1 - bids), 0 * bids, 0 * bids)


class Posted(Mechanism):
    """Pays 4 − 4·loss, with no money in the contract. Type θ does best with effort 2/√θ − 1."""

    takes_bids = False

    def contracts(self, bids):
        return Contracts(1 + 0 * bids, 0 * bids, 0 * bids, 0 * bids)

    def payment(self, contracts, reports, truth):
        return 4 - 4 * (reports - truth) ** 2


class ByLot(Posted):
    def payment(self, contracts, reports, truth):
        return 4 - 8 * (torch.rand_like(reports) < 0.5) * (reports - truth) ** 2


@pytest.mark.parametrize("rule", [Posted, pytest.param(ByLot, marks=pytest.mark.slow)])
def test_money_that_is_written_in_the_payment(rule):
    market, _ = trained(mechanism=rule, cost="linear", types={"low": 0.05, "high": 0.1})
    play = played(market, 512)
    assert play.accepted.all()
    assert play.efforts.numpy() == pytest.approx(2 / play.types.sqrt().numpy() - 1, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("fee", "truthful"), [(0, False), (0.01, True)])
def test_without_the_tremble_linear_cope_needs_a_decline_fee(fee, truthful):
    found = errors(trained(cost="linear", decline_fee=fee, training={"tremble": 0})[0])
    assert found["bid_error"] <= 0.005 if truthful else found["bid_error"] > 0.05
    assert found["declined"] <= 0.02 if truthful else found["declined"] > 0.05


def test_a_large_decline_fee_makes_bids_binding():
    class Equilibrium(Bidder):
        def bid(self, types):
            return 1 - (1 - types) ** 2 / 2  # with the value v = 1 − θ, each of two gives up v²/2

    crowd = [{"agent": "learner", "count": 1}, {"agent": Equilibrium}]
    market, _ = trained(mechanism=AllPay, cost="linear", agents=2, population=crowd, decline_fee=10)
    types = tensor(np.linspace(0, 1, 101)[:, None])
    learned, known = (leader.bid(types).numpy() for leader in market.leaders)
    assert played(market, 512).accepted.all()
    assert rms(learned - known) <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize("fee", [0, 1])
def test_the_bandit_feels_the_decline_fee(fee):
    class Loss(Mechanism):
        verifies_work = True

        def contracts(self, bids):
            return Contracts(1 + 0 * bids, 0 * bids - 0.2, 0 * bids, 0 * bids)

    keys = {"population": [{"agent": "bandit"}], "training": {"steps": 30}, "decline_fee": fee}
    market, _ = trained(mechanism=Loss, cost="linear", types={"high": 0.2}, **keys)
    assert float(played(market).accepted.double().mean()) == pytest.approx(fee, abs=0.05)


def test_the_other_decisions_adapt_to_one_that_is_fixed():
    class NeverDeclines(GradientLearner):
        def accept(self, types, contracts):
            return types >= 0

    # Bound by its bid, it has no ties in a second-price auction, even without the tremble.
    crowd = [{"agent": NeverDeclines}]
    market, _ = trained("second-price", population=crowd, training={"tremble": 0})
    assert errors(market)["bid_error"] <= 0.005


@pytest.mark.parametrize(
    "keys",
    [
        {"limited_liability": True},
        {"risk_aversion": 0.1},
        {"risk_aversion": 0.1, "signal": "poisson"},
        {"risk_aversion": 0.1, "mechanism": "first-price"},
    ],
    ids=str,
)
def test_learners_take_part_where_the_payoff_has_no_formula(keys):
    market, _ = trained(**keys, training={"steps": 9})
    assert played(market, 256).accepted.any()
