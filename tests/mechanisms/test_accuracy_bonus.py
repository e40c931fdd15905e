import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from support import contracts_of, game_of, tensor

from cope_abm import InputError, Scenario
from cope_abm.experiments.evaluation.outcomes import expected_outcomes

WORLD = {"types": {"low": 0.1}, "signal": {"variance": 10}}


def rule(**keys):
    return {"name": "accuracy-bonus", **keys}


def test_the_contract_by_hand():
    effort, fee, penalty, bonus = contracts_of(
        [0.2, 0.5, 0.9], mechanism=rule(price=0.134, base=0.1), **WORLD
    )
    assert effort == pytest.approx([0.39160, 0.20927, 0.13722], abs=1e-5)
    assert fee == pytest.approx(0.1)
    assert penalty == pytest.approx(1.5 * (0.1 + effort))
    assert bonus == pytest.approx(0.134 * 2 * (0.1 + effort) ** 0.375)


@pytest.mark.parametrize("shape", [lambda q: q + q**3, lambda q: q * math.e**q])
def test_any_cost_gets_scipys_best_effort(shape):
    def cost(q, theta):
        return theta * shape(q)

    def best(theta):
        return optimize.minimize_scalar(
            lambda q: cost(q, theta) - (1 / (1 + q) + 0.2) ** -0.375,
            bounds=(0, 50),
            options={"xatol": 1e-10},
        ).x

    bids = [0.001, 0.1, 0.9]
    effort, *_, bonus = contracts_of(
        bids, mechanism=rule(price=1), cost=cost, signal={"shared_variance": 0.2}
    )
    assert effort == pytest.approx([best(bid) for bid in bids], abs=1e-5)
    assert effort[2] == 0 < bonus[2]  # or that type would underbid for the free money


@pytest.mark.parametrize(
    ("keys", "expected"),
    [
        ({"mechanism.price": 0.1339}, -1.2511),
        ({"mechanism.price": 0.525, "cost": "linear"}, -2.747),
        ({"mechanism.price": 0.2556, "value": 3, "signal.shared_variance": 0.2}, -3.2371),
    ],
)
def test_the_principals_payoff_at_the_best_prices(keys, expected):
    market = Scenario("accuracy-bonus", population=[{"agent": "truthful"}], **keys).market()
    market.markets = 1 << 15
    market.step()
    payoff = expected_outcomes(market.round)["principal_payoff"].mean()
    assert float(payoff) == pytest.approx(expected, rel=5e-4)
    assert market.round.payments.min() >= 0


def test_the_stated_mean_payment_is_scipys_integral():
    game = game_of(mechanism=rule(base=0.3), signal={"mean": 1, "shared_variance": 0.4})
    terms = game.contracts(tensor([[0.2]]))
    # y = 3 at effort 1 leaves the truth N(2, 1/2 + 0.4).
    truth = stats.norm(2, 0.9**0.5)

    def weighted(t):
        return float(game.mechanism.payment(terms, tensor(2.5), tensor(t))) * truth.pdf(t)

    stated = game.expected_payment(terms, tensor(1.0), tensor(3.0), tensor(2.5))
    assert float(stated) == pytest.approx(integrate.quad(weighted, -8, 12)[0])


@settings(max_examples=12)
@given(
    power=st.sampled_from([1, 2, 3]),
    sharpness=st.floats(0.2, 20),
    shared=st.sampled_from([0, 0.3]),
    theta=st.floats(0.001, 1),
)
def test_no_joint_deviation_gains(power, sharpness, shared, theta):
    game = game_of(
        mechanism=rule(sharpness=sharpness),
        cost={"name": "power", "exponent": power},
        signal={"variance": 4, "shared_variance": shared},
    )
    asked, _, penalty, bonus = game.contracts(
        tensor([theta, 0, *np.geomspace(1e-5, 1, 300)])[:, None]
    )
    effort = torch.cat([asked, tensor([0, *np.geomspace(1e-4, 1e5, 900)]).expand(302, -1)], 1)
    earned = bonus / (1 + 2 * penalty * (1 / (0.25 + effort) + shared)).sqrt()
    payoff = earned - theta * effort**power / power
    assert payoff.max() <= payoff[0, 0] * (1 + 1e-6)


@pytest.mark.parametrize("signal", ["poisson", {"loss": "absolute"}])
def test_a_signal_for_which_it_is_not_truthful_is_refused(signal):
    with pytest.raises(InputError, match="Gaussian signal under squared loss"):
        Scenario(mechanism="accuracy-bonus", signal=signal)
