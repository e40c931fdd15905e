"""Noise in a payment may leave a gain open, but must neither hide it nor bias its measurement."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import integrate, stats
from support import tensor

from cope_abm import Contracts, Mechanism, Scenario
from cope_abm.audit.budget import QUICK, Budget
from cope_abm.audit.measure import _Looks
from cope_abm.audit.proposers.leans import Directions
from cope_abm.audit.search import Search
from cope_abm.experiments.audit import truthful_agents
from cope_abm.market.gain import Gain, gain
from cope_abm.market.strategy import Changed

PAIR = {"agents": 2, "types": {"low": 0.5, "high": 1}}


class Piecework(Mechanism):
    """The bid b is asked for the verified effort 1/b, which the type b likes at the price 1."""

    verifies_work = True
    price, noise, wage = 1.03, 0.0, 0.0

    def contracts(self, bids):
        return Contracts(1 / bids, self.price / bids, 0 * bids, 0 * bids)

    def payments(self, contracts, accepted, reports, truth, verified):
        coin = 2 * (self.draw_uniform(reports) < 0.5) - 1
        return self.wage + contracts.fee + self.noise * contracts.effort * coin


def piecework(**terms):
    return Scenario(mechanism=type("Piecework", (Piecework,), terms), **PAIR).audit()


@pytest.mark.slow
def test_a_small_gain_from_the_bid_is_found_without_noise():
    # The effort q earns 1.03·q − θ·q²/2, and no bid gets more than 2.
    def regret(theta):
        best = min(1.03 / theta, 2)
        return 1.03 * best - theta * best**2 / 2 - 0.53 / theta

    result = piecework()
    assert result.verdict == "manipulable"
    assert result.regret.mean == pytest.approx(2 * integrate.quad(regret, 0.5, 1)[0], rel=0.05)


@pytest.mark.slow
def test_the_same_gain_is_left_open_where_noise_drowns_it():
    result = piecework(noise=300.0, wage=100.0)  # with that wage, nobody thinks of declining
    assert result.verdict == "inconclusive"
    assert all(cause in result.explanation for cause in ("too noisy", "the bid"))


@pytest.mark.slow
def test_noise_alone_is_no_gain():
    assert piecework(price=1.0, noise=1.0).verdict == "no-gain-found"


@pytest.mark.parametrize("error", [0.01, 0.3, 2.0])
def test_noise_in_the_worth_of_a_contract_hides_a_loss(error):
    agent, rng = agent_under(Piecework), np.random.default_rng(0)
    search = Search(agent.payoff, agent, 1e-4, QUICK, rng)
    view = search.responder.design.view
    errors = torch.full((len(view.bids),), error, dtype=torch.float64)
    hidden = replace(search.responder, level_errors=errors).hidden_loss(view, ["participation"])
    surplus = 0.53 / float(view.bids[0])  # 1.03·q − θ·q²/2 at q = 1/θ
    expected = stats.norm(surplus, error).expect(lambda worth: -worth, ub=0)
    assert float(hidden[0]) == pytest.approx(expected, abs=1e-6)


class BeatTheRival(Piecework):
    """It pays the rival's loss less one's own, and one more to the higher bidder."""

    def payments(self, contracts, accepted, reports, truth, verified):
        loss = (truth[:, None] - reports) ** 2
        return loss.flip(1) - loss + (contracts.effort < contracts.effort.flip(1))


def agent_under(mechanism, **settings):
    return truthful_agents(Scenario(mechanism=mechanism, **PAIR, **settings)._setup)[0]


@pytest.mark.slow
@pytest.mark.parametrize("signal", ["gaussian", {"name": "poisson", "shape": 1, "rate": 1}])
@pytest.mark.parametrize("rung", Budget().rungs)
def test_every_size_of_sample_measures_the_same_gain(rung, signal):
    def payoff(theta, bid):  # without the rival's loss; both priors have variance 1 and τ = 1
        return -bid / (bid + 1) + (2 * bid - 1) - theta / bid**2 / 2

    agent, rng = agent_under(BeatTheRival, signal=signal), np.random.default_rng(0)
    types = tensor(np.linspace(0.5, 0.8, 11))
    samples = (Budget(markets=32).sample(agent.payoff, types, rng, rung) for _ in range(16))
    higher = Changed(agent, bid=lambda bids: bids + 0.2)
    found = gain(lambda *given: agent.payoff.value(*given)[None], higher, agent, samples)
    misses = found.samples - (payoff(types, types + 0.2) - payoff(types, types))
    assert abs(misses.mean()) < 4 * misses.mean(1).std() / 16**0.5 < 0.05


@pytest.mark.parametrize(
    ("may_clear", "mean", "goes_on"), [(True, 0, True), (False, 0, False), (False, 3, True)]
)
def test_a_rule_that_cannot_be_cleared_is_measured_on_only_if_a_gain_shows(
    may_clear, mean, goes_on
):
    # One type, whose gain has a standard error of 100/√15 tolerances.
    tolerances = SimpleNamespace(mean=1.0, weights=tensor([1.0]), by_type=tensor([10.0]))
    looks = _Looks(SimpleNamespace(tolerances=tolerances), None, None, 1, 1.0, may_clear)
    found = Gain(mean + tensor([[100.0], [-100.0]] * 8), torch.zeros(16, 1, dtype=torch.float64))
    assert bool(looks.in_doubt(found).any()) == goes_on


def test_the_directions_of_a_lean_are_orthonormal_over_skewed_counts():
    # With a Gamma(2, 1) rate and the exposure 3, the count is negative binomial.
    payoff, counts = agent_under(Piecework, signal="poisson").payoff, np.arange(200)
    directions = Directions(payoff, exposure := tensor([3.0]), coupled=False)
    values = directions(exposure, tensor(counts / 3)[:, None])[:, 0].numpy()
    gram = values.T @ (stats.nbinom(2, 1 / 4).pmf(counts)[:, None] * values)
    assert gram == pytest.approx(np.eye(len(gram)), abs=0.05)
