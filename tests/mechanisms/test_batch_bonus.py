"""accuracy-bonus on a batch. The table's values come from quadrature over the types, with SciPy."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from support import assert_truthful, contracts_of, game_of, slow, tensor

from cope_abm import InputError, Scenario
from cope_abm.experiments.evaluation.outcomes import expected_outcomes

# Questions, the best price, the principal's payoff, and the payments over the cost of the work.
TABLE = [(1, 0.1339, -1.2511, 7.8), (5, 0.1371, -0.9149, 2.8), (20, 0.1328, -0.8726, 1.9)]


def bonus(questions, price, **keys):
    return Scenario("accuracy-bonus", questions=questions, **{"mechanism.price": price}, **keys)


def test_the_contract_at_twenty_questions():
    rule, world = {"name": "accuracy-bonus", "price": 0.15}, {"signal": {"variance": 10}}
    terms = contracts_of([0.5], mechanism=rule, questions=20, types={"low": 0.1}, **world)
    assert terms[:, 0] == pytest.approx([0.29493, 0, 0.59239, 0.18063], abs=1e-5)


@pytest.mark.parametrize(("questions", "price", "payoff", "markup"), TABLE)
def test_what_the_market_pays(questions, price, payoff, markup):
    market = bonus(questions, price, population=[{"agent": "truthful"}]).market()
    market.markets = 1 << 14
    market.step()
    played = market.round
    assert played.batch.reports.shape == (questions, 1 << 14, 5)
    assert float(played.outcomes["principal_payoff"].mean()) == pytest.approx(payoff, rel=0.005)
    expected = expected_outcomes(played)["principal_payoff"].mean()
    assert float(expected) == pytest.approx(payoff, rel=5e-4)
    assert float(played.payments.mean() / played.costs.mean()) == pytest.approx(markup, abs=0.05)


@settings(max_examples=15)
@given(
    questions=st.sampled_from([2, 5, 20, 200]),
    power=st.sampled_from([1, 2, 3]),
    sharpness=st.floats(0.2, 1.7),
    steep=st.booleans(),
    theta=st.floats(0.01, 1),
)
def test_no_joint_deviation_gains(questions, power, sharpness, steep, theta):
    """With a shared variance the pay may be steeper than the cost, and its optimum jumps."""
    shared, sharpness = (0.3, 6 * sharpness) if steep else (0, sharpness)
    game = game_of(
        mechanism={"name": "accuracy-bonus", "sharpness": sharpness},
        questions=questions,
        cost={"name": "power", "exponent": power},
        types={"low": 0.01},
        signal={"variance": 4, "shared_variance": shared},
    )
    asked, _, penalty, size = game.contracts(tensor([theta, *np.geomspace(0.01, 1, 300)])[:, None])
    effort = torch.cat([asked, tensor([0, *np.geomspace(1e-4, 1e15, 2000)]).expand(301, -1)], 1)
    width = 1 + 2 * penalty * (1 / (0.25 + effort) + shared) / questions
    payoff = size * width ** (-questions / 2) - theta * effort**power / power
    assert payoff.max() <= payoff[0, 0] * (1 + 1e-6)


def test_a_sharpness_for_which_no_effort_is_best_is_refused():
    limit = optimize.brentq(lambda k: 20 * k / (40 + 2 * k) - 1, 0, 9)
    with pytest.raises(InputError, match=f"no effort is best.*sharpness below {limit:.3g}"):
        bonus(20, 0.1, cost="linear")
    with pytest.raises(InputError, match="no effort is best"):
        bonus(6, 0.1, cost="linear")  # g is exactly 1


@pytest.mark.parametrize("questions", [5, slow(20), slow(200)])
def test_the_audit_finds_no_gain_and_says_what_it_tried(questions):
    result = bonus(questions, 0.135).audit()
    assert result.verdict == "no-gain-found"
    assert "spread unevenly over the questions" in result.searched
    assert "expected_payment" in result.evaluator


@pytest.mark.slow
@pytest.mark.parametrize(("questions", "seed"), [(5, 0), (20, 1)])
def test_learners_reach_truthful_play(questions, seed):
    """Its control is in tests/learning/test_batch_learning.py."""
    assert_truthful(bonus(questions, 0.135, seed=seed).run().summary)


@pytest.mark.slow
def test_tune_finds_the_best_price():
    questions, price, payoff, _ = TABLE[-1]
    tuned = bonus(questions, 0.5).tune({"mechanism.price": (0.02, 1.0)})
    assert tuned.principal_payoff == pytest.approx(payoff, rel=0.005)
    assert tuned.best["mechanism.price"] == pytest.approx(price, rel=0.1)
