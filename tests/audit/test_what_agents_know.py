"""A bid is judged by all that it changes, and a contract by all that it tells about the rivals."""

import math

import numpy as np
import pytest
import torch
from scipy import stats
from support import slow, tensor

from cope_abm import Contracts, Mechanism, Scenario
from cope_abm.audit.proposers.bench import Bench
from cope_abm.audit.proposers.design_points import choose_design_points
from cope_abm.audit.proposers.leans import propose_lean
from cope_abm.experiments.audit import truthful_agents


def rivals(values):
    """In a market of two."""
    return values.flip(1)


class Yardstick(Mechanism):
    """The rival's bid sizes the task, and the pay is for being the more accurate of the two."""

    verifies_work = True

    def task(self, bids):
        return 0.5 / bids

    def contracts(self, bids):
        effort = self.task(rivals(bids))
        return Contracts(effort, effort**2 / 2 + 1, torch.ones_like(bids), 0 * bids)

    def payments(self, contracts, accepted, reports, truth, verified):
        loss = (truth[:, None] - reports) ** 2
        return contracts.fee + rivals(loss) - loss


class Window(Yardstick):
    """Only a bid within a hundredth of the range shrinks the rival's task."""

    def task(self, bids):
        return 1 - 0.1 * ((bids - 0.61).abs() < 0.004).double()


PAIR = {"agents": 2, "types": {"low": 0.25, "high": 1}}


@pytest.mark.parametrize(
    ("mechanism", "regret"),
    [
        # The bid b leaves the rival the loss b/(b + ½), which is 2/3 at the highest.
        slow(Yardstick, 2 / 3 * math.log(2) - 1 / 3),
        slow(Window, (1 / 1.9 - 1 / 2) * (1 - 0.008 / 0.75)),
    ],
)
def test_a_bid_that_changes_only_the_rivals_contract(mechanism, regret):
    result = Scenario(mechanism=mechanism, **PAIR).audit()
    assert (result.verdict, result.promises["bid"].breaks) == ("manipulable", True)
    assert result.regret.mean == pytest.approx(regret, rel=0.05)


@pytest.mark.slow
def test_a_deviator_who_changes_only_the_rivals_contract_is_said_to_lie():
    keys = {"stress": {"trials": 4096}, "audit": {"effort": 0.1}}
    row = Scenario(mechanism=Yardstick, **PAIR, **keys).stress("shader").table.loc["shader"]
    assert (row["verdict"], row["description"][:8]) == ("gains", "overbids")


MEAN_WEIGHT = 2 * math.log(4 / 3)  # of 1/(1 + θ), for types on [½, 1]


class Stretched(Mechanism):
    """A truthful menu, and a bet on the rival's report that is fair on average over the rivals.

    With a `tip`, the fee gives the rival's bid away.
    """

    def __init__(self, economy, tip: float):
        super().__init__(economy)
        self.tip = tip

    def contracts(self, bids):
        effort = 1 / bids
        fee, penalty = effort + 2.5 + self.tip * rivals(bids), (1 + effort) ** 2
        return Contracts(effort, fee, penalty, penalty / (1 + effort))

    def payments(self, contracts, accepted, reports, truth, verified):
        x = truth[:, None]
        bet = 2 * reports * (rivals(reports) / MEAN_WEIGHT - x)
        return contracts.fee + contracts.bonus + contracts.penalty * (bet - (x - reports) ** 2)


def regret_of_a_tip():
    """Against a rival whose stretched report is c·x, the best report is c times the estimate.

    The charge then falls from K·h(q) to K·(c²·h(q) + 1 − c²).
    """
    types = np.linspace(0.5, 1, 101)[1::2]
    c = (1 / (1 + types) / MEAN_WEIGHT)[:, None]
    asked, efforts = 1 / np.linspace(0.5, 1, 101)[:, None, None], np.linspace(0.5, 3, 501)
    charged = (1 + asked) ** 2 * (c**2 / (1 + efforts) + 1 - c**2)
    best = [(2 * asked + 1 - charged - t * efforts**2 / 2).max(2).mean(1).max() for t in types]
    return np.mean(best - 1 / types / 2)


@pytest.mark.slow
def test_a_contract_that_gives_the_rivals_bid_away():
    keys = {"agents": 2, "types": {"low": 0.5, "high": 1}}
    result = Scenario(mechanism={"name": Stretched, "tip": 1e-3}, **keys).audit()
    assert (result.verdict, result.promises["report"].breaks) == ("manipulable", True)
    assert result.regret.mean == pytest.approx(regret_of_a_tip(), rel=0.05)


@pytest.mark.slow
def test_a_contract_that_does_not_gives_no_gain():
    keys = {"agents": 2, "types": {"low": 0.5, "high": 1}}
    result = Scenario(mechanism={"name": Stretched, "tip": 0.0}, **keys).audit()
    assert result.verdict == "no-gain-found"


EFFORT, PENALTY = 0.7, 0.5 * 0.7 * 1.7**2 / 2  # which makes the type ½ like that effort best
COUNTS = {"agents": 2, "signal": "poisson", "types": {"low": 0.4999, "high": 0.5001}}


class Matching(Mechanism):
    """A proper score for a rate, and a `prize` for giving the rival's answer, within a `window`."""

    takes_bids = False

    def __init__(self, economy, prize: float, window: float = 1e-5):
        super().__init__(economy)
        self.prize, self.window = prize, window

    def contracts(self, bids):
        return Contracts(*(torch.full_like(bids, term) for term in (EFFORT, 2, PENALTY, 0)))

    def payments(self, contracts, accepted, reports, truth, verified):
        same = ((reports - rivals(reports)).abs() <= self.window) & rivals(accepted)
        return contracts.fee - PENALTY * (truth[:, None] - reports) ** 2 + self.prize * same


def matches(effort):
    """The chances of its own count k, its estimates, and those [k, j] of the rival's count."""
    k = np.arange(60)
    theirs = stats.nbinom.pmf(k, 2 + k[:, None], (1 + effort) / (1 + effort + EFFORT))
    return stats.nbinom.pmf(k, 2, 1 / (1 + effort)), (2 + k) / (1 + effort), theirs


def regret_of_matching(prize, window=0.0):
    own, answers, theirs = matches(EFFORT)

    def best(effort):
        chances, estimates, theirs = matches(effort)
        lie = (abs(answers - estimates[:, None]) - window).clip(min=0)
        extra = (prize * theirs - PENALTY * lie**2).max(1).clip(min=0)
        return chances @ extra - PENALTY * 2 / (1 + effort) - effort**2 / 4

    truthful = prize * own @ theirs.diagonal() - PENALTY * 2 / (1 + EFFORT) - EFFORT**2 / 4
    return max(map(best, np.linspace(0.01, 2, 200))) - truthful


@pytest.mark.slow
def test_a_report_that_the_rival_is_likely_to_send():
    result = Scenario(mechanism={"name": Matching, "prize": 3.0}, **COUNTS).audit()
    assert result.verdict == "manipulable"
    error = 4 * result.regret.mean_se
    assert result.regret.mean == pytest.approx(regret_of_matching(3), abs=error, rel=0.05)


@pytest.mark.slow
def test_a_window_around_the_rivals_answer_gains_at_least_what_its_middle_does():
    result = Scenario(mechanism={"name": Matching, "prize": 3.0, "window": 0.01}, **COUNTS).audit()
    assert result.verdict == "manipulable"
    middle, edge = regret_of_matching(3), regret_of_matching(3, window=0.01)
    error = 4 * result.regret.mean_se
    assert middle - error <= result.regret.mean <= edge + error


@pytest.mark.slow
def test_a_fine_for_the_rivals_answer_is_dodged():
    own, _, theirs = matches(EFFORT)
    result = Scenario(mechanism={"name": Matching, "prize": -0.02}, **COUNTS).audit()
    assert result.verdict == "manipulable"
    assert result.regret.mean == pytest.approx(0.02 * own @ theirs.diagonal(), rel=0.05)


def test_a_best_responder_answers_each_type_anew():
    class Posted(Mechanism):
        takes_bids = False

        def contracts(self, bids):
            return Contracts(*(torch.full_like(bids, term) for term in (1, 2, 1, 0)))

    scenario = Scenario(mechanism=Posted, cost="linear", population=[{"agent": "best-responder"}])
    agent = scenario.market().leaders[0]
    contracts = agent.game.contracts(tensor([[0.5]]))
    efforts = [float(agent.effort(tensor([[theta]]), contracts)) for theta in (1 / 4, 1 / 9)]
    assert efforts == pytest.approx([1, 2])  # 1/√θ − 1


def test_no_slope_of_the_report_is_learned_from_an_effort_of_nothing():
    # Without effort every observation is the prior mean, so any slope is as good as another there.
    # The best report is the estimate + 0.3 at every effort, and the small ones must not borrow one.
    class Shifted(Mechanism):
        def contracts(self, bids):
            return Contracts(0.2 / bids, 1 / bids, 1 / bids, 0 * bids)

        def payments(self, contracts, accepted, reports, truth, verified):
            loss = (truth[:, None] + 0.3 - reports) ** 2
            return contracts.fee + contracts.penalty * (loss.roll(1, 1) - loss)

    agent = truthful_agents(Scenario(mechanism=Shifted, types=PAIR["types"])._setup)[0]
    rng, bids = np.random.default_rng(0), tensor(np.linspace(0.25, 1, 9))
    bench = Bench(agent.payoff, choose_design_points(agent.payoff, bids, 1, rng), 1, rng)
    efforts, points = tensor([0.0, 0.25, 0.6]), torch.arange(len(bench.design))
    lean = propose_lean(bench, efforts, torch.full(points.shape, 1e-6).double(), coupled=False)
    for level in efforts:
        effort = level.expand(len(points), 1, 1)
        seen = (tensor([-2.0, 2.0]).view(2, 1, 1, 1) * (level > 0)).expand(2, *effort.shape)
        shift = lean(bench.design.view, points)(effort, seen) - agent.signal.estimate(effort, seen)
        assert shift.numpy() == pytest.approx(0.3, abs=0.05)
