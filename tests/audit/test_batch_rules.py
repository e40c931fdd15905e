"""The audit of rules that pay a whole batch, against regrets by SciPy."""

import numpy as np
import pytest
from batch_rules import (
    ALIKE,
    SPHERICAL,
    Following,
    Gold,
    Posted,
    Quota,
    Spherical,
    mean_report_regret,
    spherical_regret,
    squared_errors,
)
from known_regret.exam import RELATIVE_ERROR
from scipy import optimize, stats

from cope_abm import Scenario


class Threshold(Posted):
    """Pays 2 if the mean squared error is below 0.4."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return 2.0 * (squared_errors(reports, truth).mean(-1) < 0.4)


class WorstAnswer(Posted):
    """Pays 3 unless some answer misses the truth plus 0.25 by more than 1.5."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return 3.0 * (squared_errors(reports - 0.25, truth).amax(-1) < 1.5**2)


class LastTwo(Posted):
    """Scores only the last two questions, and tips each of their reports that is above 1."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        tips = 0.5 * (reports[..., -2:] > 1).double().mean(-1)
        return self.score(contracts, reports[..., -2:], truth[:, -2:]) + tips


def with_tip(effort, lying):
    """A liar moves an estimate up to 1 if it lies within 1/2 of that."""
    estimate = stats.norm(0, (effort / (1 + effort)) ** 0.5)
    moved = estimate.expect(lambda e: 0.5 - 2 * (1 - e) ** 2, lb=0.5, ub=1)
    return -2 / (1 + effort) + 0.5 * estimate.sf(1) + moved * lying


def over_efforts(pay, present=None, worked=1.0):
    """The regret of the type 0.5 at the effort 1, if `pay` is the best at each effort.

    That effort goes into the share `worked` of the questions.
    """
    best = optimize.minimize_scalar(lambda q: worked * q**2 / 4 - pay(q), bounds=(0.2, 6))
    return -best.fun - ((pay(1) if present is None else present) - 0.25)


def within(effort, shift, count):
    miss = stats.norm(shift, (1 + effort) ** -0.5)
    return 3 * (miss.cdf(1.5) - miss.cdf(-1.5)) ** count


def averse_pay(effort, count=10, aversion=2):
    """The certainty equivalent of 4 − 2·χ²/(count·(1 + q))."""
    return 4 + count / 2 / aversion * np.log(1 - 4 * aversion / count / (1 + effort))


class Scored(Posted):
    """Each question by itself."""


CASES = {
    "quota on one": ({"mechanism": Quota}, mean_report_regret(1)),
    "following": ({"mechanism": Following, "questions": 5, "agents": 3}, mean_report_regret(5, 2)),
    "threshold": (
        {"mechanism": Threshold, "questions": 8},
        over_efforts(lambda q: 2 * stats.chi2.cdf(8 * 0.4 * (1 + q), 8)),
    ),
    "worst answer": (
        {"mechanism": WorstAnswer, "questions": 6},
        over_efforts(lambda q: within(q, 0, 6), within(1, 0.25, 6)),
    ),
    "risk": (
        {"mechanism": Scored, "questions": 10, "risk_aversion": 2},
        over_efforts(averse_pay),
    ),
    "tilted bids": (
        {"mechanism": {"name": Spherical, "tilt": 0.05}, "questions": 5, **SPHERICAL},
        spherical_regret(5, 0.05),
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
def test_the_regret_is_scipys(case):
    keys, regret = CASES[case]
    result = Scenario(**{"types": ALIKE, **keys}).audit()
    assert result.verdict == "manipulable"
    assert result.regret.mean == pytest.approx(regret, rel=0.03, abs=3 * result.regret.mean_se)


class AllRound(Posted):
    """Adds 0.25 if every report is a whole number. With no work, the prior mean is none."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        whole = ((reports - reports.round()).abs() < 0.02).all(-1)
        return self.score(contracts, reports, truth) + 0.25 * whole


@pytest.mark.slow
def test_a_prize_that_takes_the_same_lie_on_every_question_is_found():
    """Rounding moves a report by up to 0.48, about evenly. The search may fall a tenth short."""
    result = Scenario(mechanism=AllRound, questions=12, types=ALIKE, signal={"mean": 0.5}).audit()
    assert result.verdict == "manipulable"
    assert result.regret.mean == pytest.approx(0.25 - 2 * 0.48**3 / 1.5, rel=0.1)


@pytest.mark.slow
def test_a_rule_may_weigh_its_questions_unequally():
    result = Scenario(mechanism=LastTwo, questions=6, types=ALIKE).audit()
    regret = over_efforts(lambda q: with_tip(q, lying=True), with_tip(1, lying=False), 2 / 6)
    assert result.regret.mean == pytest.approx(regret, rel=RELATIVE_ERROR)


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"mechanism": Gold, "questions": 5, "verification": 0.3, "types": ALIKE},
        {"mechanism": Spherical, "questions": 20, **SPHERICAL},
    ],
)
def test_a_truthful_batch_rule_passes(keys):
    assert Scenario(**keys).audit().verdict == "no-gain-found"


def test_a_rule_that_pays_each_question_by_itself_is_the_same_game():
    one, many = (Scenario("face-value", questions=count).audit() for count in (1, 50))
    assert (many.regret, many.evaluator) == (one.regret, one.evaluator)
    assert "one rule for all 50 questions" in many.searched
