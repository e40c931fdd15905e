"""The efforts at which payments are integrated, and the best effort between them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor

FINE_STEP, COARSE_STEP = 0.3, 0.5  # in levels: where most types work, and above
FEWEST_POINTS, MOST_POINTS = 10, 128
STEP_AT_KINKS = 0.06  # for a payoff that is not smooth in the effort, and has peaks between kinks
HIGHEST_LEVEL = 36.0  # above it, float64 cannot tell the posterior from a point
STENCIL = 5  # grid points through which a polynomial runs
GOLDEN = (math.sqrt(5) - 1) / 2
GOLDEN_STEPS = 16  # which leave a two-thousandth of the interval


@dataclass(frozen=True)
class EffortGrid:
    """Efforts q at the `levels` s = log(1 + q/τ), from no effort upward.

    An expected payment is smooth in the effort, however many steps the payment has, because the
    integral over the truth smooths them. Between grid points it is taken as a polynomial in
    exp(−s/2), the posterior's width, which is exact for squared and for absolute loss.
    """

    prior_effort: float
    levels: Tensor
    usual: int  # how many of the points lie where most types work

    @staticmethod
    def up_to(
        prior_effort: float, usual: float, highest: float, step: float = FINE_STEP
    ) -> "EffortGrid":
        """Points a `step` apart up to the level `usual`, and wider ones up to `highest`."""
        usual = min(usual, HIGHEST_LEVEL)
        fine = np.linspace(
            0, usual, min(max(FEWEST_POINTS, math.ceil(usual / step) + 1), MOST_POINTS)
        )
        coarse = np.arange(usual, min(highest, HIGHEST_LEVEL), COARSE_STEP) + COARSE_STEP
        return EffortGrid(prior_effort, tensor([*fine, *coarse]), len(fine))

    def finer(self) -> "EffortGrid":
        """The same reach, with much closer points where most types work."""
        usual, highest = self.levels[[self.usual - 1, -1]].tolist()
        return (
            self.up_to(self.prior_effort, usual, highest, STEP_AT_KINKS) if len(self) > 1 else self
        )

    def some(self, count: int) -> Tensor:
        """At most so many of the efforts above 0, spread over those at which most types work."""
        places = torch.linspace(0, self.usual - 1, count + 1).round().long()[1:]
        return self.efforts[places.unique()]

    def __len__(self) -> int:
        return len(self.levels)

    @cached_property
    def efforts(self) -> Tensor:
        return self.effort(self.levels)

    def effort(self, level: Tensor) -> Tensor:
        return self.prior_effort * level.expm1()

    def level(self, effort: Tensor) -> Tensor:
        return (effort / self.prior_effort).log1p()

    def nearest(self, effort: Tensor) -> Tensor:
        """The index of the grid point nearest to each effort."""
        between = (self.levels[1:] + self.levels[:-1]) / 2
        return torch.bucketize(self.level(effort).contiguous(), between)

    def interpolate(self, values: Tensor, effort: Tensor) -> Tensor:
        """`values` [n, grid points] at `effort` [n, 1]."""
        return self._curve(values, self.nearest(effort))(self.level(effort))

    def best_effort(
        self, values: Tensor, cost: Callable[[Tensor], Tensor]
    ) -> tuple[Tensor, Tensor]:
        """The effort [n, 1] that maximises `values` [n, grid points] − `cost`, and that maximum.

        The best grid point is refined by golden-section search between its two neighbours.
        """
        best, index = (values - cost(self.efforts.expand_as(values))).max(1, keepdim=True)
        curve = self._curve(values, index)
        low, level, high = (self.levels[(index + k).clamp(0, len(self) - 1)] for k in (-1, 0, 1))
        for _ in range(GOLDEN_STEPS):
            upward = high - level > level - low
            trial = level + (1 - GOLDEN) * (torch.where(upward, high, low) - level)
            value = curve(trial) - cost(self.effort(trial))
            better = value > best
            edge, raises_low = torch.where(better, level, trial), upward == better
            low, high = torch.where(raises_low, edge, low), torch.where(raises_low, high, edge)
            level, best = torch.where(better, trial, level), torch.where(better, value, best)
        return self.effort(level), best

    def _curve(self, values: Tensor, index: Tensor) -> Callable[[Tensor], Tensor]:
        """The polynomial around `index` [n, 1], as a function of the level."""
        indices, solvers = self._stencils
        around = values.gather(1, indices[index[:, 0]])
        coefficients = (solvers[index[:, 0]] @ around[..., None]).permute(1, 0, 2).contiguous()
        centre = self.levels[index]

        def curve(level: Tensor) -> Tensor:
            x, value = ((centre - level) / 2).expm1(), coefficients[0]
            for coefficient in coefficients[1:]:
                value = torch.addcmul(coefficient, value, x)
            return value

        return curve

    @cached_property
    def _stencils(self) -> tuple[Tensor, Tensor]:
        """Each point's neighbours, and the matrix from their values to a polynomial's terms."""
        count = min(STENCIL, len(self))
        first = (torch.arange(len(self)) - count // 2).clamp(0, len(self) - count)
        indices = first[:, None] + torch.arange(count)
        x = ((self.levels[:, None] - self.levels[indices]) / 2).expm1()
        return indices, torch.linalg.inv(x[..., None] ** torch.arange(count - 1, -1, -1))
