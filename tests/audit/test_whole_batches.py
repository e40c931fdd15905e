"""Gains that take uneven effort, or reports that look at their place and at the whole batch.

All rules ask for the effort 2 on a prior of N(0, 1), or for 1.5 on two equally likely labels. A
Bayes estimate then has the variance 2/3, and a label is seen rightly with the chance 0.8.
"""

from itertools import product

import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from support import slow

from cope_abm import Contracts, Mechanism, Scenario

CHEAP = {"enforced": ["effort"], "types": {"low": 0.01, "high": 0.03}}
TENTH = {"types": {"low": 0.09999, "high": 0.10001}}
COIN = {"signal": {"name": "labels", "prior": [0.5, 0.5]}, **CHEAP}
ESTIMATE, DIFFERENCE = stats.norm(0, (2 / 3) ** 0.5), stats.norm(0, (4 / 3) ** 0.5)


def audit(score, questions, **keys):
    """Of the pay 1 + score(reports, truths), where both have an axis of bidders."""

    class Rule(Mechanism):
        takes_bids = False

        def contracts(self, bids):
            effort = 1.5 if self.economy.signal.label_count else 2.0
            return Contracts(*(torch.full_like(bids, term) for term in (effort, 1, 0, 0)))

        def batch_payments(self, contracts, accepted, reports, truth, verified):
            return contracts.fee + score(reports, truth[:, None])

    return Scenario(mechanism=Rule, agents=2, cost="linear", questions=questions, **keys).audit()


def errors(r, x):
    return (r - x) ** 2


def right(r, x):
    return (r == x).double().mean(-1)


def weighted(*weights):
    """The rule, and its regret: the best effort on a question is √(0.9·w·m/θ) − 1, or none."""
    count, shares = len(weights), np.array(weights) / sum(weights)
    best = np.sqrt(0.9 * shares * count / 0.1).clip(min=1) - 1
    regret = 0.3 + 0.2 - 0.9 * shares @ (1 / (1 + best)) - 0.1 * best.mean()
    return lambda r, x: -0.9 * errors(r, x) @ torch.tensor(shares), count, TENTH, regret


def regret_of_coverage():
    """One report moves up by d posterior deviations, and the other down."""

    def payoff(d):
        p = stats.norm.cdf(d)
        return p**2 + (1 - p) ** 2 - (2 * stats.norm.pdf(d) + d * (2 * p - 1)) / 3**0.5

    return -optimize.minimize_scalar(lambda d: -payoff(d), bounds=(0.1, 3)).fun - payoff(0)


def regret_of_the_best_answer():
    """Only the smaller of two absolute errors counts, so all work should go into one question."""

    def payoff(efforts):
        def both_miss(z):
            return np.prod(2 * stats.norm.sf(z * np.sqrt(1 + np.array(efforts))))

        return -2 * integrate.quad(both_miss, 0, 9)[0] - 0.1 * np.mean(efforts)

    best = optimize.minimize(lambda q: -payoff(q), [4, 0], bounds=[(0, 99)] * 2)
    return -best.fun - payoff([2, 2])


def regret_of_a_high_answer():
    """The highest of three estimates is raised to 1, if that costs less than the tip of 0.2."""

    def gain(highest):
        density = 3 * ESTIMATE.cdf(highest) ** 2 * ESTIMATE.pdf(highest)
        return density * max(0.2 - (1 - highest) ** 2 / 3, 0)

    return integrate.quad(gain, -1, 1)[0]


def runs_of_three(r):
    return ((r[..., 2:] == r[..., 1:-1]) & (r[..., 2:] == r[..., :-2])).sum(-1)


def regret_of_runs():
    """By enumeration. A changed label is right with the chance 0.2 in place of 0.8."""
    batches = np.array(list(product([0, 1], repeat=7)))
    worth = -0.6 * (batches[:, None] != batches).mean(-1) - 0.15 * runs_of_three(batches)
    return (worth.max(1) - worth.diagonal()).mean()


def regret_of_a_quota():
    """Whoever sees fewer than 8 ones among 20 labels changes just enough zeros."""
    ones = np.arange(8)
    return stats.binom.pmf(ones, 20, 0.5) @ (0.2 - (8 - ones) * 0.6 / 20).clip(min=0)


MANIPULABLE = {
    "equal answers": (lambda r, x: right(r, x) * (r != r[..., :1]).any(-1), 5, COIN, 0.68 / 16),
    "first checked": weighted(1, 0, 0),
    "consistency": (
        lambda r, x: -errors(r, x).mean(-1) - 0.05 * errors(r[..., 0], r[..., 1]),
        *(2, CHEAP, 1 / 90),
    ),
    "coverage": (
        lambda r, x: ((r > x).sum(-1) == 1) * 1 - (r - x).abs().mean(-1),
        *(2, {"signal": {"loss": "absolute"}, **CHEAP}, regret_of_coverage()),
    ),
    "graded weights": weighted(1, 3, 2, 0),
    "every third checked": weighted(*[0, 0, 1] * 4),
    "the best answer": (
        lambda r, x: -2 * (r - x).abs().amin(-1),
        *(2, TENTH, regret_of_the_best_answer()),
    ),
    # Two estimates in the wrong order are both moved to their mean, which costs D²/4.
    "rising answers": (
        lambda r, x: 0.1 * (r[..., 0] <= r[..., 1] + 1e-6) - errors(r, x).mean(-1),
        *(2, CHEAP, DIFFERENCE.expect(lambda d: 0.1 - d**2 / 4, lb=0, ub=0.4**0.5)),
    ),
    "distinct answers": (
        lambda r, x: -0.2 * ((r[..., 0] - r[..., 1]).abs() < 0.3) - errors(r, x).mean(-1),
        *(2, CHEAP, 2 * DIFFERENCE.expect(lambda d: 0.2 - (0.3 - d) ** 2 / 4, lb=0, ub=0.3)),
    ),
    "one high answer": (
        lambda r, x: 0.2 * (r.amax(-1) > 1) - errors(r, x).mean(-1),
        *(3, CHEAP, regret_of_a_high_answer()),
    ),
    "runs of three": (
        lambda r, x: right(r, x) - 0.15 * runs_of_three(r),
        *(7, COIN, regret_of_runs()),
    ),
    "a quota of ones": (
        lambda r, x: right(r, x) - 0.2 * (r.sum(-1) < 8),
        *(20, COIN, regret_of_a_quota()),
    ),
}
QUICK = ("equal answers", "consistency", "coverage")
ENUMERATED = ("equal answers", "runs of three")


@pytest.mark.parametrize("name", [one if one in QUICK else slow(one) for one in MANIPULABLE])
def test_the_regret_is_found(name):
    score, questions, keys, regret = MANIPULABLE[name]
    result = audit(score, questions, **keys)
    assert result.verdict == "manipulable"
    assert result.regret.mean == pytest.approx(regret, rel=0.1)
    if name in ENUMERATED:
        assert regret <= result.upper_bound <= 1.1 * regret
    else:
        assert result.upper_bound is None


@pytest.mark.slow
def test_the_words_name_the_question_that_is_worked_on():
    score, questions, keys, _ = weighted(0, 1, 0)
    result = audit(score, questions, **keys)
    assert "only on question 2 of 3" in result.best_deviation.description
    assert [name for name, alone in result.promises.items() if alone.breaks] == ["effort"]


def determinants(r, x):
    """Kong's rule: the product over both halves of the determinant of the counts of two labels."""

    def determinant(own):
        theirs = own.flip(1)
        return own.shape[-1] * (own * theirs).sum(-1) - own.sum(-1) * theirs.sum(-1)

    return determinant(r[..., ::2]) * determinant(r[..., 1::2])


# The chance to pass is F(0.4·8·(1 + q)) for χ² with 8 degrees, whose slope this type pays at q = 2.
SUITED = 3.2 * stats.chi2.pdf(9.6, 8)
TRUTHFUL = {
    "a pass mark": (lambda r, x: errors(r, x).mean(-1) < 0.4, 8, CHEAP),
    "a pass mark at its effort": (
        lambda r, x: errors(r, x).mean(-1) < 0.4,
        *(8, {"types": {"low": 0.9999 * SUITED, "high": 1.0001 * SUITED}}),
    ),
    "the worst answer": (lambda r, x: -(r - x).abs().amax(-1) / 4, 3, CHEAP),
    "all right": (lambda r, x: (r == x).all(-1), 4, COIN),
    "determinants of four": (determinants, 4, COIN),
    "determinants of eight": (determinants, 8, COIN),
    "determinants of twenty": (lambda r, x: determinants(r, x) / 100, 20, COIN),
}


@pytest.mark.parametrize("name", [one if one == "all right" else slow(one) for one in TRUTHFUL])
def test_a_truthful_rule_that_does_not_add_up_is_cleared(name):
    score, questions, keys = TRUTHFUL[name]
    assert audit(score, questions, **keys).verdict == "no-gain-found"
