"""No shortcut goes unchecked: the market has the last word."""

import random

import pytest
import torch
from scipy import stats
from support import slow
from torch.special import ndtri

from cope_abm import Contracts, Cope, InputError, Mechanism, Scenario, Signal
from cope_abm.audit.proposers.responders import ExactResponder
from cope_abm.mechanisms import AccuracyBonus

# With linear cost, the type 1/4 likes the effort 1 best under 2 − loss, and it earns 5/4.
LIKE_TYPES = {"cost": "linear", "types": {"low": 0.2499, "high": 0.2501}}


class Posted(Mechanism):
    takes_bids = False

    def contracts(self, bids):
        one = torch.ones_like(bids)
        return Contracts(one, 2 * one, one, 0 * one)


def audit(mechanism, **keys):
    return Scenario(mechanism=mechanism, **LIKE_TYPES, **keys).audit()


def fee_alone(contracts, reports, *_):
    return contracts.fee + 0 * contracts.effort


class ChoosesItsPayment(Posted):
    def __init__(self, economy):
        super().__init__(economy)
        self.payment = fee_alone


class ChoosesItsPayments(Posted):
    def __init__(self, economy):
        super().__init__(economy)
        self.payments = fee_alone


class FeeAlone:
    payment = staticmethod(fee_alone)


class Stating(Posted):
    def expected_payment(self, contracts, effort, observation, report):
        return 2 - self.economy.signal.expected_loss(effort, observation, report)


class Mixed(FeeAlone, Stating):
    """The statement that it inherits is about another payment."""


@pytest.mark.parametrize("mechanism", [ChoosesItsPayment, slow(ChoosesItsPayments), Mixed])
def test_a_payment_counts_wherever_it_was_put(mechanism):
    result = audit(mechanism)  # doing no work saves its cost of 1/4
    assert (result.verdict, result.regret.mean) == ("manipulable", pytest.approx(0.25, rel=1e-3))


@pytest.mark.slow
def test_a_parents_offers_do_not_serve_contracts_that_the_object_chose():
    class Stingy(Cope):
        def __init__(self, economy):
            super().__init__(economy)
            self.contracts = lambda bids: Cope.contracts(self, bids).map(lambda term: term / 2)

    assert Scenario(mechanism=Stingy).audit().verdict == "manipulable"


@pytest.mark.parametrize(
    ("mechanism", "keys", "evaluator"),
    [
        (Cope, {}, "the closed form of the plain score"),
        (Cope, {"risk_aversion": 0.1}, "quadrature over the truth"),
        (Cope, {"limited_liability": True}, "quadrature over the truth"),
        (AccuracyBonus, {"limited_liability": True}, "the mechanism's expected_payment"),
        ("cope-peer", {}, "simulation of whole markets"),
    ],
)
def test_the_fastest_evaluator_that_serves_is_chosen(mechanism, keys, evaluator):
    crowd = [{"agent": "truthful"}]
    agent = Scenario(mechanism=mechanism, population=crowd, **keys).market().leaders[0]
    assert agent.payoff.evaluator.name == evaluator


@pytest.mark.parametrize("chance", [1.0, 0.5])
def test_a_payment_that_counts_the_bidders_takes_whole_markets(chance):
    class SharedPot(Posted):
        def payment(self, contracts, reports, truth):
            drawn = 1 if chance == 1 else self.draw_uniform(reports) < chance
            return 10 / reports.shape[-1] - drawn * (reports - truth) ** 2

    market = Scenario(mechanism=SharedPot, population=[{"agent": "truthful"}]).market()
    assert market.leaders[0].payoff.evaluator.name == "simulation of whole markets"


def test_a_stated_mean_with_a_step_in_the_observation_is_integrated():
    class Tip(Posted):
        def payment(self, contracts, reports, truth):
            return 2 + (reports > 0.3) - (reports - truth) ** 2

        def expected_payment(self, contracts, effort, observation, report):
            loss = self.economy.signal.expected_loss(effort, observation, report)
            return 2 + (report > 0.3) - loss

    market = Scenario(mechanism=Tip, population=[{"agent": "truthful"}]).market()
    assert market.leaders[0].payoff.evaluator.name == "quadrature over the truth"


def test_a_statement_that_the_market_refutes_is_set_aside():
    class Forgetful(Stating):
        """It does not state the tip of 1 for a report of exactly the prior mean."""

        def payment(self, contracts, reports, truth):
            return 2 - (reports - truth) ** 2 + (reports == 0) * (contracts.effort > 0)

        def expected_payment(self, contracts, effort, observation, report):
            idle = (effort == 0) & (report == 0)  # which is one of the statements that are tried
            return super().expected_payment(contracts, effort, observation, report) + idle

    result = audit(Forgetful)  # no work and the prior mean earn 2 − 1 + 1
    assert (result.verdict, result.regret.mean) == ("manipulable", pytest.approx(0.75, rel=0.01))
    assert result.evaluator == "quadrature over the truth"
    assert "expected_payment" in result.explanation
    assert "too rare" in result.explanation


class Normal(Signal):
    def __init__(self):
        super().__init__(0, 1, 1)

    def prior(self, u):
        return ndtri(u)

    def observe(self, truth, effort, u):
        return truth + ndtri(u) * effort.rsqrt()

    def posterior(self, effort, observation, u):
        return self.estimate(effort, observation) + ndtri(u) * (1 + effort).rsqrt()


@pytest.mark.slow
def test_an_audit_that_cannot_predict_the_market_is_inconclusive():
    class Gloomy(Normal):
        """Its posterior is three times too wide without effort."""

        def posterior(self, effort, observation, u):
            return super().posterior(effort, observation, u) * (1 + 2 * (effort == 0))

    class Respelled(Posted):
        def payment(self, contracts, reports, truth):
            return 2 - (reports - truth) ** 2

    result = audit(Respelled, signal=Gloomy, agents=2, audit={"effort": 0.1})
    assert result.verdict == "inconclusive"
    assert "cannot predict what the market pays" in result.explanation
    assert "does no work" in result.explanation


@pytest.mark.slow
def test_a_loss_that_the_estimate_does_not_minimise_is_found_out():
    class Pinball(Normal):
        def loss(self, truth, report):
            return torch.maximum(0.9 * (truth - report), 0.1 * (report - truth))

        def risk(self, effort):
            return stats.norm.pdf(0) * (1 + effort).rsqrt()

    # The 0.9 quantile loses φ(z)·sd where the mean loses φ(0)·sd. No effort is then worth 1/4.
    result = audit(Posted, signal=Pinball)
    best, honest = -stats.norm.pdf(stats.norm.ppf(0.9)), -stats.norm.pdf(0) / 2**0.5 - 0.25
    assert result.regret.mean == pytest.approx(best - honest, rel=0.01)
    assert result.promises["report"].breaks


def test_the_market_finds_what_a_blind_search_misses(monkeypatch):
    class Lax(Posted):
        def contracts(self, bids):
            effort, fee, penalty, bonus = super().contracts(bids)
            return Contracts(effort, fee, penalty / 10, bonus)

    best = ExactResponder.best
    monkeypatch.setattr(ExactResponder, "best", lambda *known: best(*known[:2], ()))
    result = audit(Lax)  # doing no work saves 1/4, and adds 1/2 to the loss
    assert (result.verdict, result.regret.mean) == ("manipulable", pytest.approx(0.2, rel=0.01))
    assert "an agent that does no work" in result.explanation
    assert result.stability is None


@pytest.mark.slow
def test_a_rare_fine_is_not_overlooked():
    # In 2,000 markets the truth seldom comes out at all, and shirking then seems free.
    keys = {"verification": 2e-4, "types": {"low": 0.1}}
    assert Scenario(mechanism="cope-spot-check", **keys).audit().verdict == "no-gain-found"


class KeepsBids(Posted):
    def contracts(self, bids):
        self.bids = bids
        return super().contracts(bids)

    def payments(self, contracts, accepted, reports, truth, verified):
        return self.bids / 2


class KeepsPrediction(Posted):
    def predict(self, contracts, accepted, reports):
        self.last = super().predict(contracts, accepted, reports)
        return self.last

    def payments(self, contracts, accepted, reports, truth, verified):
        return 2 - (reports - self.last[:, None]) ** 2


class SpendsItsBudget(Posted):
    budget = 1e6

    def payment(self, contracts, reports, truth):
        self.budget -= float(contracts.fee.sum())
        return contracts.fee * self.budget / 1e6


@pytest.mark.parametrize("mechanism", [KeepsBids, KeepsPrediction, SpendsItsBudget])
def test_state_that_one_call_leaves_for_the_next_is_refused(mechanism):
    with pytest.raises(InputError, match=rf"{mechanism.__name__}\.payment.*earlier calls"):
        Scenario(mechanism=mechanism)


def drawing(method, draw):
    """`Posted`, with one method's result scaled by `draw(shape)`."""

    def scaled(self, *arguments):
        result = getattr(Posted, method)(self, *arguments)
        if method == "contracts":
            return result.map(lambda term, factor=draw(result.fee.shape): term * factor)  # noqa: B008
        return result * draw(result.shape)

    return type("Drawing", (Posted,), {method: scaled})


@pytest.mark.parametrize(
    ("method", "draw"),
    [
        ("payment", lambda _: random.random() < 0.25),
        ("payment", lambda _: 1 + (random.random() < 0.1)),
        ("payment", lambda shape: torch.rand(()) + torch.rand(shape)),
        ("contracts", lambda _: 1 + torch.rand(())),
        ("predict", lambda _: 1 + torch.rand(())),
    ],
)
def test_one_draw_for_all_markets_is_refused(method, draw):
    with pytest.raises(InputError, match=f"{method} draws one .* each market"):
        Scenario(mechanism=drawing(method, draw))


@pytest.mark.parametrize(
    "draw",
    [
        lambda shape: 1 + torch.rand(shape[0], 1),
        lambda shape: 1 + (torch.rand(shape) < 0.002),
        # The bidders come in an order of each market's own, so one drawn column is fair.
        lambda shape: 1 + (torch.arange(shape[1]) == random.randrange(shape[1])),
    ],
)
def test_lots_that_differ_between_markets_are_allowed(draw):
    assert Scenario(mechanism=drawing("payment", draw)).warnings() == ()
