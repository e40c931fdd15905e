"""The surrogate, on values whose true function is known."""

import numpy as np
import pytest
import torch
from support import rms, tensor

from cope_abm.audit.proposers.design_points import DESIGN_POINTS, DesignPoints
from cope_abm.audit.proposers.local_regression import fit_locally

NOISE = 0.1


def errors_of_the_fit(function, noise, seed, unit=1.0):
    """On fresh points in the unit square, in units of the function."""
    rng = np.random.default_rng(seed)
    points, fresh = tensor(rng.random((2, DESIGN_POINTS, 2)))
    design = DesignPoints(None, points, scale=torch.ones(2).double())
    values = function(*points.T) + noise * tensor(rng.standard_normal(DESIGN_POINTS))
    fit = fit_locally(design, unit * values[:, None], noisy=noise > 0)
    return (fit(fresh, design.nearest(fresh)[:, 0])[:, 0] / unit - function(*fresh.T)).numpy()


@pytest.mark.parametrize("unit", [1e-8, 1e8])
@pytest.mark.parametrize("seed", range(5))
def test_a_plane_averages_the_noise_of_all_points(seed, unit):
    # Three coefficients from 256 points leave √(3/256) = 0.11 of the noise, and from 16 leave 0.43.
    assert rms(errors_of_the_fit(lambda x, y: 1 + 2 * x - y, NOISE, seed, unit)) < 0.3 * NOISE


@pytest.mark.parametrize("seed", range(5))
def test_a_curved_payment_is_fitted_locally(seed):
    # The best single plane misses x² by 1/√180 = 0.075, and one over 64 points by 0.02.
    assert rms(errors_of_the_fit(lambda x, y: x**2, 0.0, seed)) < 0.01


@pytest.mark.parametrize("seed", range(5))
def test_two_tiers_are_each_fitted_exactly_away_from_their_border(seed):
    errors = errors_of_the_fit(lambda x, y: y + (x > 0.5), 0.0, seed)
    assert np.median(np.abs(errors)) < 1e-9


def test_small_contracts_keep_their_slopes_beside_huge_ones():
    features = tensor(np.geomspace(1e-3, 1e12, DESIGN_POINTS))[:, None]
    design = DesignPoints(None, features, scale=tensor([1.0]))
    small = 1.05 * features[:40]  # all far below the kink
    fit = fit_locally(design, 3 * features.clamp(max=1e3), noisy=False)
    assert fit(small, design.nearest(small)[:, 0]).numpy() == pytest.approx(3 * small.numpy())
