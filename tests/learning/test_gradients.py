"""The mathematics of a step, against values worked by hand or by NumPy."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tensor

from cope_abm.learning import gradients


def parabola(x):
    return 5 - 3 * (x - 0.2) ** 2


VALUES = tensor([[parabola(x)] for x in (-0.1, 0, 0.1)])


def test_newtons_step_lands_on_the_peak_of_a_parabola():
    slope, curvature = gradients.central_differences(VALUES, 0.1)
    assert (float(slope), float(curvature)) == pytest.approx((1.2, 6))
    assert float(gradients.newton_step(slope, curvature, 1.0, math.inf)[0]) == pytest.approx(0.2)


@settings(max_examples=40)
@given(st.lists(st.tuples(st.floats(-1e6, 1e6), st.floats(-1e6, 1e6)), min_size=1, max_size=5))
def test_a_newton_step_is_bounded_and_weighs_as_the_plain_gradient(pairs):
    slope, curvature = tensor(pairs).T
    move, weight = gradients.newton_step(slope, curvature, 0.5, 4.0)
    assert (move.abs() <= 0.5 + 1e-12).all()
    assert (move * weight).numpy() == pytest.approx(slope.numpy())


@pytest.mark.parametrize(("most", "best"), [(1.0, 0.2), (0.15, 0.15)])
def test_the_lookahead_takes_the_best_point_within_reach(most, best):
    assert float(gradients.parabola_peak(VALUES, 0.1, -1.0, most)) == pytest.approx(parabola(best))


def test_local_regression_is_a_weighted_polynomial_fit():
    rng = np.random.default_rng(0)
    x, y, weights = np.sort(rng.normal(size=20)), rng.normal(size=20), rng.uniform(0.1, 1, 20)
    found = gradients.local_regression(tensor(x), tensor(y), tensor(weights), 2.5)
    for i in (0, 7, 19):
        kernel = weights * np.exp(-((np.arange(20) - i) ** 2) / (2 * 2.5**2))
        assert found[i] == pytest.approx(np.polyval(np.polyfit(x, y, 2, w=kernel**0.5), x[i]))


def test_a_systematic_sample_is_unbiased_and_skips_what_has_no_weight():
    weights, values = tensor([0.0, 0.1, 0.0, 0.25, 0.05, 0.0]), tensor([9e9, 1, 9e9, 2, 7, 9e9])
    u = (torch.arange(1200).double()[:, None] + 0.5) / 1200
    chosen, each = gradients.systematic_sample(weights.expand(1200, -1), 3, u)
    assert float((each * values[chosen].sum(1)).mean()) == pytest.approx(0.1 + 0.5 + 0.35)


def test_a_streak_counts_equal_signs_and_starts_anew_after_a_flip():
    found = gradients.streak(tensor([3, -2, 3, 0]), tensor([1e-200, -5, -1, 2]))
    assert found.tolist() == [4, -3, -1, 1]


def test_the_tremble_feels_slight_losses_in_full_and_can_be_switched_off():
    surplus, stake = tensor([0.5, -1e-5, -100]), tensor(2.0)
    felt = gradients.trembling_hand(surplus, stake, 0.03)
    assert felt.tolist() == pytest.approx([0.5, -1e-5, -3 * 0.03 * 2])
    assert gradients.trembling_hand(surplus, stake, 0.0).tolist() == [0.5, 0, 0]
