"""Payment rules as users write them, against regrets derived by hand or by SciPy."""

import random

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from support import slow

from cope_abm import Contracts, InputError, Mechanism, Scenario
from cope_abm.audit.proposers.bench import Bench
from cope_abm.audit.proposers.effort_grid import EffortGrid

NARROW = {"low": 0.2499, "high": 0.2501}  # under 2 − (x − r)², the type 1/4 likes effort 1 best


def posted(payment, effort=1.0):
    """A mechanism without bids, whose money is all in `payment(self, reports, truth)`."""

    class Posted(Mechanism):
        takes_bids = False
        generator = np.random.default_rng()

        def contracts(self, bids):
            zero = torch.zeros_like(bids)
            return Contracts(zero + effort, zero, zero, zero)

        def payment(self, contracts, reports, truth):
            return payment(self, reports, truth)

    return Posted


def audit(payment, types=NARROW, effort=1.0, **settings):
    return Scenario(
        mechanism=posted(payment, effort), cost="linear", types=types, **settings
    ).audit()


def mean_over(low, high, regret):
    return integrate.quad(regret, low, high)[0] / (high - low)


def broken(result):
    return [name for name, alone in result.promises.items() if alone.breaks]


@pytest.mark.parametrize("unit", [1e-7, slow(1e5)])
def test_money_outside_the_contract_counts_in_any_unit(unit):
    # At effort 2 the payoff is 4 − 4/3 − 2θ, and at the best effort 4 − 4√θ + θ.
    types = {"low": 0.05 * unit, "high": 0.1 * unit}
    result = audit(lambda _, r, x: unit * (4 - 4 * (r - x) ** 2), types, effort=2)
    regret = mean_over(0.05, 0.1, lambda t: 4 / 3 - 4 * t**0.5 + 3 * t)
    assert result.regret.mean == pytest.approx(unit * regret, rel=0.01)
    assert result.stake == pytest.approx(unit * 8 / 3, rel=1e-3)
    assert (result.verdict, broken(result)) == ("manipulable", ["effort"])
    deviation = result.best_deviation
    assert deviation.requested_effort == pytest.approx(2)
    assert f"exerts {deviation.effort / 2:.0%} of the requested effort" in result.explanation


@pytest.mark.slow
@pytest.mark.parametrize("window", [0.1, 0.005])
def test_a_narrow_window_is_integrated(window):
    def payoff(q, theta):
        return (2 * stats.norm.cdf(window * (1 + q) ** 0.5) - 1) / window - theta * q

    def regret(theta):
        best = optimize.minimize_scalar(lambda q: -payoff(q, theta), bounds=(0, 50))
        return -best.fun - payoff(3, theta)

    result = audit(lambda _, r, x: ((r - x).abs() < window) / window, {"low": 0.1, "high": 0.2}, 3)
    error = max(4 * result.regret.mean_se, 0.002)
    assert result.regret.mean == pytest.approx(mean_over(0.1, 0.2, regret), abs=error)
    assert result.verdict == "manipulable"


@pytest.mark.slow
def test_the_best_report_is_found_for_each_observation():
    def gain(estimate):
        return max(0.2 - max(abs(estimate - round(estimate)) - 0.05, 0) ** 2, 0) - 0.2 * (
            abs(estimate - round(estimate)) < 0.05
        )

    grid = np.linspace(-5, 5, 20001)
    regret = np.average([gain(m) for m in grid], weights=stats.norm.pdf(grid, 0, 0.5**0.5))
    result = audit(lambda _, r, x: 2 - (r - x) ** 2 + 0.2 * ((r - r.round()).abs() < 0.05))
    assert result.regret.mean == pytest.approx(regret, rel=0.02)
    assert broken(result) == ["report"]


@pytest.mark.slow
def test_a_far_and_narrow_prize_is_found():
    # Always reporting 2.345 without effort earns 2 − 1 − 2.345² + 10; truthful play earns 5/4.
    result = audit(lambda _, r, x: 2 - (r - x) ** 2 + 10 * ((r - 2.345).abs() < 0.005))
    assert result.regret.mean >= 11 - 2.345**2 - 1.25 - 0.05


SOURCES = {
    "draw_uniform": lambda rule, shape: rule.draw_uniform(torch.empty(shape)),
    "torch": lambda _, shape: torch.rand(shape),
    "numpy": lambda _, shape: torch.from_numpy(np.random.random(shape)),
    "python": lambda _, shape: torch.from_numpy(
        np.random.default_rng(random.getrandbits(32)).random(shape)
    ),
}


def spot_check(source):
    return lambda self, r, x: 2 - 2 * (SOURCES[source](self, r.shape) < 0.5) * (r - x) ** 2


@pytest.mark.parametrize("source", SOURCES)
def test_lots_from_any_source_are_repeated(source):
    scenario = Scenario(mechanism=posted(spot_check(source)), population=[{"agent": "truthful"}])
    first, second = scenario.market(), scenario.market()
    first.step()
    second.step()
    assert first.round.payments.equal(second.round.payments)
    assert (first.round.payments == 2).double().mean() == pytest.approx(0.5, abs=0.03)
    assert scenario.warnings() == ()


@pytest.mark.slow
def test_a_truthful_lottery_is_found_truthful():
    assert audit(spot_check("numpy")).verdict == "no-gain-found"


@pytest.mark.slow
def test_reports_for_which_the_payment_is_undefined_are_not_chosen():
    # The log score of a rate is proper, so only the effort can be worth changing.
    result = audit(lambda _, r, x: 3 + x * r.log() - r, signal="poisson")
    assert "report" not in broken(result)
    assert result.verdict != "inconclusive"


def test_a_search_that_fails_says_so(monkeypatch):
    def overeager(self, values, cost):
        return self.efforts[-1].expand(len(values), 1), values[:, :1] + 1

    assert audit(lambda _, r, x: 2 - (r - x) ** 2).verdict == "no-gain-found"
    monkeypatch.setattr(EffortGrid, "best_effort", overeager)
    result = audit(lambda _, r, x: 2 - (r - x) ** 2, audit={"effort": 0.1})
    assert (result.verdict, result.search_failed) == ("inconclusive", True)
    assert result.regret.mean < -0.1
    assert result.explanation.startswith("The search failed")


def test_a_rule_that_needs_the_truth_is_refused_where_it_may_not_come_out():
    for mechanism in ("cope", "contest", posted(lambda _, r, x: (r - x).abs() < 0.1)):
        with pytest.raises(InputError, match=r"needs the truth.*'cope-spot-check'"):
            Scenario(mechanism=mechanism, verification=0.5)
    assert Scenario("second-price", verification=0.5).audit().verdict == "no-gain-found"


@pytest.mark.slow
def test_a_window_that_is_slightly_off_centre_is_caught():
    # At effort 1 the error has sd √½, and the best report moves the window's centre by 0.02.
    def chance(low, high):
        return np.diff(stats.norm.cdf([low, high], 0, 0.5**0.5))[0]

    theta = (2 * stats.norm.pdf(0.15 * 2**0.5) * 0.15 / 2**0.5) / 2  # which likes effort 1 best
    types = {"low": 0.9999 * theta, "high": 1.0001 * theta}
    result = audit(lambda _, r, x: (x - r > -0.17) & (x - r < 0.13), types)
    assert result.verdict == "manipulable"
    expected = chance(-0.15, 0.15) - chance(-0.17, 0.13)
    assert result.regret.mean == pytest.approx(expected, abs=4 * result.regret.mean_se + 1e-5)


@pytest.mark.slow
def test_a_sure_saving_is_no_gain_because_the_samples_missed_its_rare_loss(monkeypatch):
    def slightly_less(self, values, cost):
        return torch.full_like(values[:, :1], 0.995), values[:, :1] + 1

    monkeypatch.setattr(EffortGrid, "best_effort", slightly_less)
    theta = stats.norm.pdf(0.01 * 2**0.5) * 0.01 / 2**0.5  # which likes effort 1 best
    types = {"low": 0.9999 * theta, "high": 1.0001 * theta}
    assert audit(lambda _, r, x: (x - r).abs() < 0.01, types).verdict != "manipulable"


def test_a_failed_search_says_so_beside_a_confirmed_gain(monkeypatch):
    def overeager(self, values, cost):
        return self.efforts[-1].expand(len(values), 1), values[:, :1] + 1

    monkeypatch.setattr(EffortGrid, "best_effort", overeager)
    result = audit(lambda _, r, x: 2 - (r - x) ** 2 / 10)  # no work saves 1/4 and loses 1/20
    assert (result.verdict, result.search_failed) == ("manipulable", True)
    assert result.regret.mean == pytest.approx(0.2, rel=0.02)
    assert "The search failed" in result.explanation


@pytest.mark.parametrize("wage", [0.75, 0.73])  # half of the types lose, or all
def test_a_loss_is_found_even_if_the_search_overrates_the_payment(wage, monkeypatch):
    def regret(theta):
        return max(wage + theta - 2 * theta**0.5, 0) - (wage - 0.5 - theta)

    earnings = Bench.parts
    monkeypatch.setattr(Bench, "parts", lambda *given: earnings(*given) + 0.05)
    result = audit(lambda _, r, x: wage - (x - r) ** 2, types={"low": 0.24, "high": 0.26})
    assert (result.verdict, result.promises["participation"].breaks) == ("manipulable", True)
    assert result.regret.mean == pytest.approx(mean_over(0.24, 0.26, regret), rel=0.05)
