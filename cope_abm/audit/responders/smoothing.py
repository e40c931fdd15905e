"""Smooth functions of the observation, fitted to noisy values."""

from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy.significance import critical_chi_squared

BUMPS, BUMP_REACH, BUMP_WIDTH = 7, 2.1, 0.6  # bell curves in the normal score, beside a line
RIDGE = 1e-4  # on the bumps, so that a straight line is fitted by the line
TESTED_DEGREE = 3  # few coefficients give a test most power
TESTS = 10  # one for each effort that a search tries, roughly


class SmoothCurve:
    """Weighted least squares over observations at normal `scores`. Values are [observations, ·]."""

    def __init__(self, scores: Tensor) -> None:
        self.scores, self.weights = scores, (-(scores**2) / 2).softmax(0)

    def mean(self, values: Tensor) -> Tensor:
        return self.weights @ values

    def fit(self, values: Tensor, straight: bool = False) -> Tensor:
        return self.newton_step(values, torch.ones_like(values), straight)

    def newton_step(self, slope: Tensor, curvature: Tensor, straight: bool = False) -> Tensor:
        """The smooth step φᵀ·(Σ w·c·φφᵀ)⁻¹·Σ w·g·φ, for slopes g and curvatures c.

        Each curvature is mixed with the mean one, so that neither noise nor a convex stretch can
        turn a step around.
        """
        mean = self.mean(curvature.abs()) + torch.finfo(torch.float64).eps * self.mean(slope.abs())
        mean = mean.where(mean > 0, 1.0)
        basis = self._basis[:, :2] if straight else self._basis
        weighted = basis.T * self.weights
        hessian = (weighted * ((curvature.abs() / mean + 1) / 2).T[:, None]) @ basis
        hessian.diagonal(dim1=1, dim2=2)[:, 2:] += RIDGE
        gradient = (weighted @ (slope / mean)).T[..., None]
        return basis @ torch.linalg.solve(hessian, gradient)[..., 0].T

    def stands_out(self, values: Tensor) -> Tensor:
        """Whether the values differ from zero by more than their scatter about a smooth curve."""
        powers = self.scores[:, None] ** torch.arange(TESTED_DEGREE + 1)
        weighted = powers.T * self.weights
        trend = powers @ torch.linalg.solve(weighted @ powers, weighted @ values)
        noise = self.weights[1:] @ values.diff(dim=0) ** 2 / 2
        critical = critical_chi_squared(TESTED_DEGREE + 1, TESTS)
        return self.mean(trend**2) / (self.weights**2).sum() > critical * noise

    @cached_property
    def _basis(self) -> Tensor:
        """A line, the bumps, and a step at the prior mean, where a contest's best report jumps."""
        scores = self.scores[:, None]
        centres = torch.linspace(-BUMP_REACH, BUMP_REACH, BUMPS, dtype=torch.float64)
        bumps = (-(((scores - centres) / BUMP_WIDTH) ** 2) / 2).exp()
        return torch.cat([torch.ones_like(scores), scores, bumps, scores.sign()], 1)
