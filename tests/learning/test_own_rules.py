"""Learners under rules that users write: ties, fees, lots, and decisions fixed by hand."""

import numpy as np
import pandas as pd
import pytest
import torch
from ablation import errors
from scipy import integrate, optimize, stats
from support import rms, slow, tensor
from training_by_hand import played, trained

from cope_abm import Bidder, Contracts, GradientLearner, Mechanism, Scenario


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
        return 4 - 8 * (self.draw_uniform(reports) < 0.5) * (reports - truth) ** 2


@pytest.mark.parametrize("rule", [Posted, pytest.param(ByLot, marks=pytest.mark.slow)])
def test_money_that_is_written_in_the_payment(rule):
    market, _ = trained(mechanism=rule, cost="linear", types={"low": 0.05, "high": 0.1})
    play = played(market, 512)
    assert play.accepted.all()
    assert play.efforts.numpy() == pytest.approx(2 / play.types.sqrt().numpy() - 1, rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize(("fee", "truthful"), [(0, False), (0.01, True)])
def test_without_the_tremble_linear_cope_needs_a_decline_fee(fee, truthful):
    """Where learners end among the tied bids is chance, so this takes the mean of four seeds."""
    keys = {"cost": "linear", "decline_fee": fee, "training": {"tremble": 0}}
    found = pd.DataFrame(errors(trained(seed=seed, **keys)[0]) for seed in range(4)).mean()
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


def utility(money, aversion):
    return -np.expm1(-aversion * money) / aversion if aversion else money


def worth(effort, theta, fixed_pay, penalty, keys):
    """The expected utility of a scoring contract at quadratic cost, with the best report."""
    floor = 0 if keys.get("limited_liability") else -np.inf

    def of_error(error):
        money = np.maximum(fixed_pay - penalty * error**2, floor) - theta * effort**2 / 2
        return utility(money, keys.get("risk_aversion", 0))

    if keys.get("signal") == "poisson":  # x ~ Gamma(2, 1), and the count ~ Poisson(effort·x)
        x, counts, reports = np.linspace(0, 16, 321), np.arange(80), np.linspace(0, 12, 121)
        joint = stats.poisson.pmf(counts[:, None], effort * x) * stats.gamma.pdf(x, 2)
        return (joint @ of_error(x[:, None] - reports)).max(1).sum() / joint.sum()
    z = np.linspace(-8, 8, 1601)  # the posterior mean errs by N(0, 1/(1 + effort))
    return np.average(of_error(z / np.sqrt(1 + effort)), weights=stats.norm.pdf(z))


def effort_error(market, keys):
    """How far efforts are from the best ones for the contracts awarded. Declining is no effort."""
    play = played(market, 8)
    terms = play.contracts
    columns = (play.efforts, play.types, terms.fee + terms.bonus, terms.penalty)
    rows = torch.stack([column[terms.hired] for column in columns], 1).numpy()
    best = []
    for _, *contract in rows:
        found = optimize.minimize_scalar(
            lambda effort, contract=contract: -worth(effort, *contract, keys), bounds=(0, 8)
        )
        best.append(found.x if found.fun < 0 else 0)
    return np.abs(rows[:, 0] - best).sum() / np.sum(best)


FLOORED = {"mechanism": "homogeneous", "agents": 2, "limited_liability": True}


@pytest.mark.parametrize(
    ("keys", "steps", "limit"),
    [
        (FLOORED, 40, 0.02),
        ({"risk_aversion": 0.1}, 30, 0.03),
        # Counts need the floor. Without it, the Gamma tail makes a risk-averse utility −∞.
        slow(FLOORED | {"risk_aversion": 0.1, "signal": "poisson"}, 280, 0.05),
    ],
    ids=["floor", "risk", "counts"],
)
def test_learners_take_part_where_the_payoff_has_no_formula(keys, steps, limit):
    assert effort_error(trained(**keys, training={"steps": steps})[0], keys) <= limit
    assert effort_error(Scenario(**keys).market(), keys) > 10 * limit  # untrained


@pytest.mark.slow
def test_without_fines_learners_under_cope_bid_nothing_and_shirk():
    """The bonus grows without bound as a bid falls below the rivals', and no error is fined."""
    play = played(trained(limited_liability=True, training={"steps": 30})[0], 256)
    assert play.bids.mean() <= 0.001
    assert 0 < play.efforts.sum() <= 0.001 * play.contracts.effort.sum()
    assert played(Scenario(limited_liability=True).market(), 256).bids.mean() > 0.1  # untrained


def bid_error(market, aversion):
    """Among five uniform types, b′ = 4/(1 − θ)·u(b − θ)/u′(b − θ), which ends at b(1) = 1."""
    types = np.linspace(0.8, 0.02, 40)  # dearer types hardly ever win
    solved = integrate.solve_ivp(
        lambda theta, bid: 4 / (1 - theta) * np.expm1(aversion * (bid - theta)) / aversion,
        (1 - 1e-9, 0),
        [1.0],
        t_eval=types,
        rtol=1e-8,
        atol=1e-12,
    )
    return rms(market.leaders[0].bid(tensor(types[:, None])).numpy()[:, 0] - solved.y[0])


@pytest.mark.slow
def test_risk_averse_learners_find_the_first_price_equilibrium():
    keys = {"mechanism": "first-price", "risk_aversion": 5}  # neutral bids lie 0.025 higher
    assert bid_error(trained(**keys)[0], 5) <= 0.003
    assert bid_error(Scenario(**keys).market(), 5) > 0.1  # untrained
