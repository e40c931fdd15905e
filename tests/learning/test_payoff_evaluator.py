"""The public payoff and its gradients, against formulas worked out by hand."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from support import tensor

from cope_abm import Contracts, InputError, Mechanism, PayoffEvaluator, Scenario

TRUTHFUL = [{"agent": "truthful"}]


class Posted(Mechanism):
    """Effort 1, and the payment 3 − 2·(truth − report)²."""

    takes_bids = False

    def contracts(self, bids):
        ones = torch.ones_like(bids)
        return Contracts(ones, 3 * ones, 2 * ones, 0 * ones)


class PostedByHand(Posted):
    def payment(self, contracts, reports, truth):
        return contracts.fee - contracts.penalty * (reports - truth) ** 2


class AgainstTheNext(Posted):
    """Also pays a rival's loss, whose mean is 1/2 and which the agent cannot change."""

    def payments(self, contracts, accepted, reports, truth, verified):
        loss = (reports - truth[:, None]) ** 2
        return contracts.fee - contracts.penalty * loss + loss.roll(1, 1) - 0.5


def evaluator(*base, markets=4096, population=TRUTHFUL, options=None, **keys):
    agent = Scenario(*base, population=population, **keys).market().leaders[0]
    return PayoffEvaluator(agent, markets, np.random.default_rng(0), **(options or {}))


def variable(value):
    return tensor(value).requires_grad_()


@pytest.mark.parametrize("mechanism", [Posted, PostedByHand, AgainstTheNext])
def test_effort_report_and_acceptance_get_their_gradients(mechanism):
    # For the report w·y + d, V = 3 − 2·[(1 − w)² + w²/q + d²] − θq²/2, and the payoff is a·V.
    q, w, d, a = inputs = [variable(x) for x in (2.0, 0.5, 0.25, 0.8)]
    payoff = evaluator(mechanism=mechanism, options={"observations": 64})(
        effort=lambda *_: q,
        report=lambda types, contracts, effort, seen: w * seen + d,
        accept=lambda *_: a,
        types=0.3,
    ).mean()
    value = 3 - 2 * (0.25 + 0.125 + 0.0625) - 0.6
    slopes = [0.8 * (2 * 0.25 / 4 - 0.6), 0.8 * (2 - 1), 0.8 * -1, value]
    assert payoff.item() == pytest.approx(0.8 * value, abs=0.01)
    assert list(map(float, torch.autograd.grad(payoff, inputs))) == pytest.approx(slopes, abs=0.01)


@pytest.mark.parametrize("mechanism", [Posted, PostedByHand, AgainstTheNext])
def test_effort_gets_its_gradient_through_the_present_report_or_an_error(mechanism):
    # With honest reports V = 3 − 2/(1 + q) − θq²/2.
    q = variable(2.0)
    evaluator(mechanism=mechanism)(effort=lambda *_: q, types=0.3).mean().backward()
    assert float(q.grad) == pytest.approx(2 / 9 - 0.6, abs=0.01)
    with pytest.raises(InputError, match="needs a `report` that is differentiable"):
        evaluator(mechanism=mechanism, population=[{"agent": "learner"}])(effort=lambda *_: q)


@pytest.mark.parametrize("cost", ["quadratic", lambda q, t: t * q**2 / 2], ids=["power", "solver"])
@pytest.mark.parametrize("law", [stats.uniform(), stats.beta(2, 3)], ids=["uniform", "beta"])
def test_the_bid_gets_its_gradient_through_scipy_and_the_solver(law, cost):
    # A lone agent who does as asked has dU/db = (b − θ)·Q·Q′, where γ(b)·Q·(1 + Q)² = 1.
    def asked(bid):
        gamma = bid + law.cdf(bid) / law.pdf(bid)
        return optimize.brentq(lambda q: gamma * q * (1 + q) ** 2 - 1, 0, 100, xtol=1e-14)

    bid = variable(0.4)
    evaluator(agents=1, types=law, cost=cost, markets=4)(bid, types=0.25).mean().backward()
    slope = (asked(0.4 + 1e-5) - asked(0.4 - 1e-5)) / 2e-5
    assert float(bid.grad) == pytest.approx(0.15 * asked(0.4) * slope, rel=1e-3)


@pytest.mark.parametrize("width", [1.0, 1e-6, 1e-9])
@pytest.mark.parametrize("end", [0, 1])
def test_a_true_bid_at_the_end_of_a_narrow_range_has_no_slope(width, end):
    types, bid = {"name": "uniform", "low": 1, "high": 1 + width}, variable(1 + end * width)
    evaluator(types=types, markets=16)(bid, types=bid.item()).mean().backward()
    assert float(bid.grad) == pytest.approx(0, abs=1e-5)


def test_the_bid_feels_the_jump_of_an_auction():
    # U = (b − θ)·(1 − b)², whose slope is 0.25 − 0.4. Without the jump it would be 0.25.
    bid = variable(0.5)
    payoff = evaluator("first-price", agents=3, options={"bid_width": 0.1})(bid, types=0.1).mean()
    payoff.backward()
    assert (payoff.item(), float(bid.grad)) == pytest.approx((0.1, -0.15), abs=0.01)


def test_autograd_misses_a_step_in_the_payment_and_a_difference_sees_it():
    class Window(Posted):
        def payment(self, contracts, reports, truth):
            return ((reports - truth).abs() < 0.5).double()

    payoff, offset = evaluator(mechanism=Window), variable(0.5)

    def earned(offset):
        return payoff(report=lambda types, contracts, effort, seen: seen / 2 + offset).mean()

    assert not earned(offset).requires_grad
    error = stats.norm(scale=0.5**0.5)  # of the Bayes estimate y/2
    slope = float(earned(0.55) - earned(0.45)) / 0.1
    assert slope == pytest.approx(error.pdf(1) - error.pdf(0), abs=0.02)


def test_risk_aversion_and_the_fee_for_declining():
    # E exp(2a·e²) = 1/√(1 − 4a·s²) for the error e ~ N(0, s² = 1/2), and the rest is sure.
    payoff = evaluator(mechanism=Posted, risk_aversion=0.1)(types=0.4).mean()
    assert float(payoff) == pytest.approx((1 - np.exp(-0.28) / 0.8**0.5) / 0.1, abs=0.005)
    declining = evaluator("second-price", agents=2, decline_fee=0.2)(0.25, accept=lambda *_: 0)
    assert float(declining.mean()) == pytest.approx(-0.2 * 0.75, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "keys"),
    [
        ("cope", {"signal": "poisson"}),
        ("cope", {"limited_liability": True, "signal": {"shared_variance": 0.5}}),
        ("accuracy-bonus", {}),
        ("contest", {}),
        ("cope-peer", {}),
    ],
)
def test_the_present_play_earns_what_the_market_pays(name, keys):
    crowd = [{"agent": {"name": "raw-reporter", "weight": 0.1}, "count": 1}, {"agent": "shirker"}]
    market = Scenario(name, population=crowd, **keys).market()
    rounds = market.play(1 << 16, np.random.default_rng(1))
    paid = torch.cat([played.utilities[:, 0] for played in rounds])
    found = PayoffEvaluator(market.leaders[0], 8192, np.random.default_rng(0))()
    error = (paid.var() / len(paid) + found.var() / len(found)).sqrt()
    assert abs(found.mean() - paid.mean()) <= 3 * error


def test_no_gradient_flows_through_rivals_who_share_the_policy():
    class PaysForTheNext(Posted):
        def payments(self, contracts, accepted, reports, truth, verified):
            return reports.roll(1, 1)

    agent = Scenario(mechanism=PaysForTheNext, population=[{"agent": "adam"}]).market().leaders[0]
    payoff = PayoffEvaluator(agent, 64, np.random.default_rng(0))
    payoff(effort=agent.effort, report=agent.report, accept=lambda *_: 1).sum().backward()
    assert not any(weights.grad.any() for weights in agent.nets["report"].parameters())


@settings(max_examples=20)
@given(theta=st.floats(0.01, 1), bid=st.floats(0, 1), effort=st.floats(0, 3))
def test_under_cope_no_play_beats_truthful_play_in_any_market(theta, bid, effort):
    payoff = evaluator(markets=16)
    assert (payoff(bid, lambda *_: effort, types=theta) <= payoff(types=theta) + 1e-12).all()


@pytest.mark.parametrize(
    ("play", "message"),
    [
        ({"bids": 1.5}, r"the bid is 1.5, outside \[0, 1\]"),
        ({"bids": torch.zeros(8)}, r"the bid must fit the shape \[8, 1\], not shape \[8\]"),
        ({"bids": "low"}, "the bid must fit the shape .*, not str"),
        ({"effort": lambda *_: -1}, "the effort is negative"),
        ({"effort": 0.5}, "effort must be a function"),
        ({"report": lambda *_: torch.nan}, "the report is NaN"),
        ({"report": lambda types: types}, "raised TypeError"),
        ({"accept": lambda *_: 2}, r"the chance of accepting is 2, outside \[0, 1\]"),
    ],
)
def test_a_bad_play_is_named(play, message):
    with pytest.raises(InputError, match=message):
        evaluator(markets=8)(**play)


def test_a_gradient_that_is_not_finite_is_named():
    class Careless(Posted):
        def payment(self, contracts, reports, truth):
            return (reports / contracts.bonus).where(contracts.bonus > 0, 0.0)

    report = variable(0.5)
    payoff = evaluator(mechanism=Careless, markets=8)(report=lambda *_: report)
    with pytest.raises(InputError, match="gradient in the report is NaN"):
        payoff.sum().backward()


def test_a_team_is_refused():
    with pytest.raises(InputError, match="one name, and this one has 2"):
        evaluator(population=[{"agent": "sybil"}])
