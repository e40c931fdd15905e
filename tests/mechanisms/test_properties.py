"""Incentive compatibility market by market, by brute force and without the audit."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BELL, game_of, tensor

from cope_abm.mechanisms.cope import centralized_efforts

LAWS = st.one_of(
    st.just({"name": "uniform"}),
    st.fixed_dictionaries({"name": st.just("beta"), "a": st.floats(0.7, 6), "b": st.floats(1, 6)}),
    st.fixed_dictionaries({"name": st.just("exponential"), "rate": st.floats(0.2, 8)}),
    st.fixed_dictionaries(
        {"name": st.just("normal"), "mean": st.floats(0, 1), "sd": st.floats(0.08, 1)}
    ),
    st.fixed_dictionaries(
        {
            "name": st.just("mixture"),
            "means": st.lists(st.floats(0.1, 0.9), min_size=2, max_size=2),
            "sds": st.lists(st.floats(0.05, 0.3), min_size=2, max_size=2),
        }
    ),
)


def payoffs(mechanism, law, power, variance, theta, rivals):
    """The truthful payoff, and the best one over a grid of bids and efforts with honest reports."""
    game = game_of(
        agents=1 + len(rivals),
        mechanism=mechanism,
        types=law,
        cost={"name": "power", "exponent": power},
        signal={"variance": variance},
    )
    places = np.concatenate([[theta], np.geomspace(1e-6, 0.01, 20), np.linspace(0.01, 1, 200)])
    bids = game.bid_range.at(tensor([[place, *rivals] for place in places]))
    asked, fee, penalty, bonus = game.contracts(bids)[:, :1]
    tried = tensor([0, *np.geomspace(1e-4, 1e3, 600)]).expand(len(bids), -1)
    effort = torch.cat([asked, tried], 1)
    value = fee + bonus - penalty / (1 / variance + effort) - bids[0, 0] * effort**power / power
    return float(value[0, 0]), float(value.max())


@settings(max_examples=60)
@given(
    law=LAWS,
    low=st.sampled_from([0, 0, 0.05]),
    power=st.sampled_from([1, 2]) | st.floats(1.1, 4),
    variance=st.floats(0.3, 9),
    theta=st.floats(0.01, 1),
    rivals=st.lists(st.floats(0.01, 1), max_size=4),
)
def test_no_joint_deviation_gains_under_ironed_cope(law, low, power, variance, theta, rivals):
    truthful, best = payoffs("cope-ironed", law | {"low": low}, power, variance, theta, rivals)
    assert truthful >= -1e-12
    assert best <= truthful + 1e-6 * variance


def test_the_same_search_finds_the_exploit_without_ironing():
    truthful, best = payoffs("cope", BELL, 1, 1, 0.45, [0.4, 0.5, 0.6, 0.7])
    assert best > truthful + 0.05


@settings(max_examples=20)
@given(
    bids=st.lists(st.floats(0.01, 1), min_size=2, max_size=6, unique=True),
    cost=st.sampled_from(["linear", "quadratic"]),
    scale=st.floats(0.1, 100),
)
def test_contracts_ignore_the_order_of_bidders_and_follow_the_units(bids, cost, scale):
    # With x in units `scale` times smaller, risk grows by scale² and effort shrinks by it.
    power = 1 if cost == "linear" else 2
    high = scale ** (2 + 2 * power)
    usual = game_of(agents=len(bids), cost=cost).contracts(tensor([bids]))
    game = game_of(agents=len(bids), cost=cost, types={"high": high}, signal={"variance": scale**2})
    scaled = game.contracts(high * tensor([bids[::-1]]))
    for a, b, unit in zip(usual, scaled, (scale**-2, scale**2, 1, scale**2), strict=True):
        if min(np.diff(sorted(bids))) > 1e-9:
            torch.testing.assert_close(a, b.flip(1) / unit, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize(
    ("mechanism", "cost", "law"),
    [
        ("cope", "linear", {"name": "uniform"}),
        ("cope", "quadratic", {"name": "uniform"}),
        ("cope", lambda q, t: t * (q + q**2), {"name": "uniform"}),
        ("cope-ironed", "linear", {"name": "beta", "a": 5, "b": 5}),
        ("cope-ironed", "quadratic", {"name": "beta", "a": 5, "b": 5}),
        ("cope-printed", "linear", {"name": "uniform"}),
        ("face-value", "quadratic", {"name": "uniform"}),
        ("homogeneous", "quadratic", {"name": "uniform"}),
        ("homogeneous", lambda q, t: t * (q + q**2), {"name": "uniform"}),
        ("accuracy-bonus", "quadratic", {"name": "uniform"}),
    ],
)
@settings(max_examples=3)
@given(value=st.floats(1e-3, 0.5) | st.floats(2, 1e4))
def test_scaling_the_value_and_the_types_scales_only_the_money(mechanism, cost, law, value):
    world = {"agents": 3, "mechanism": mechanism, "cost": cost, "signal": {"variance": 1.3}}
    usual = game_of(types=law, **world)
    scaled = game_of(types=law | {"high": value}, value=value, **world)
    bids = tensor([[0.1, 0.15, 0.9], [0.5, 0.3, 0.35]])
    assert usual.contracts(bids).effort.any()
    terms = zip(usual.contracts(bids), scaled.contracts(value * bids), strict=True)
    penalty_unit = 1 if mechanism == "accuracy-bonus" else value  # its K is a width, not money
    for (a, b), unit in zip(terms, (1, value, penalty_unit, value), strict=True):
        torch.testing.assert_close(a, b / unit, rtol=1e-5, atol=1e-8)
    torch.testing.assert_close(
        centralized_efforts(usual.economy, bids), centralized_efforts(scaled.economy, value * bids)
    )
