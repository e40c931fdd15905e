"""A yes-or-no event, whose probability agents report under the Brier or the log loss."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from torch import Tensor
from torch.nn.functional import softplus
from torch.special import ndtri

from cope_abm.economy.numerics import INSIDE, leading, spline_at, tensor
from cope_abm.economy.report_spaces import CERTAIN
from cope_abm.economy.signals import RAREST, Signal
from cope_abm.errors import require

TELLING_EFFORT = 4.0  # its noise has the standard deviation ½, which is the way to the midpoint
MOST_EFFORT = 1e4  # the risk falls like exp(−q/8), which is 0 in float64 well before that
TABLE_EFFORTS, TABLE_NODES = 1024, 801  # which give the risk to about nine digits
NODES_PER_SIDE, WIDEST_STEP = 6, 1.5  # in log-odds: such steps give a score to about four digits
REACH = 100.0  # in log-odds: evidence this far beyond even odds adds less than rounding to a risk


class Event(Signal):
    """x is 1 with the chance π and otherwise 0, and y ~ N(x, 1/q). The loss is Brier's.

    The honest report is P = logistic(logit π + q·(y − ½)). Log-odds add, so efforts add too. The
    risk is h(q) = E[P(1 − P)], and −h′(q) = E[P²(1 − P)²].
    """

    report_kind = "probability"
    honest_name = "posterior probability"

    def __init__(self, chance: float = 0.5) -> None:
        require(
            RAREST <= chance <= 1 - RAREST,
            f"chance must lie between {RAREST:g} and {1 - RAREST:g}, not {chance:g}",
        )
        self.rarest = min(chance, 1 - chance)
        super().__init__(chance, math.sqrt(chance * (1 - chance)), TELLING_EFFORT)

    def prior(self, u: Tensor) -> Tensor:
        return (u > 1 - self.mean).double()

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        return Event.observe_at_score(self, truth, effort, ndtri(u))

    def observe_at_score(self, x: Tensor, effort: Tensor, score: Tensor) -> Tensor:
        return x + score * effort.rsqrt()

    def posterior(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        return (u > 1 - self.estimate(effort, observation)).double()

    def estimate(self, effort: Tensor, observation: Tensor) -> Tensor:
        return self.report_space.at(effort * (observation - 0.5))

    def combine(self, efforts: Tensor, reports: Tensor) -> Tensor:
        """logistic(logit π + Σ (logit r − logit π)), over those who are taken to have worked."""
        return self.report_space.at((self.report_space.score(reports) * (efforts > 0)).sum(-1))

    def risk(self, effort: Tensor) -> Tensor:
        return _mean_at(self._risks, effort)

    def risk_drop(self, effort: Tensor) -> Tensor:
        return _mean_at(self._risk_drops, effort)

    def combined_risk(self, assumed: Tensor, exerted: Tensor) -> Tensor:
        """An honest probability carries its own weight, so the assumed efforts cannot mislead."""
        return self.risk((exerted * (assumed > 0)).sum(-1))

    def expected_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        chance = self.estimate(effort, observation)
        return chance * self.loss(tensor(1.0), report) + (1 - chance) * self.loss(
            tensor(0.0), report
        )

    def excess_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        return (report - self.estimate(effort, observation)) ** 2

    def observation_sd(self, effort: Tensor) -> Tensor:
        return (self.sd**2 + 1 / effort).sqrt()

    def marginal_observation(self, effort: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """`u` decides the event, and what is left of it the noise, so even `u` spread both."""
        x, edge = self.prior(u), 1 - self.mean
        rest = torch.where(x > 0, (u - edge) / self.mean, u / edge)
        return self.observe(x, effort, rest.clamp(INSIDE, 1 - INSIDE))

    def observation_nodes(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The trapezoid rule in the evidence q·(y − ½), which is N(±q/2, q).

        After much effort all of the loss comes from rare evidence near even odds, which Gauss's
        nodes would miss. So the nodes stay there, but for the outer two, which stand for the rest.
        """
        root, side = effort.sqrt(), NODES_PER_SIDE * count
        step = root.clamp(max=WIDEST_STEP)
        evidence = step * leading(tensor(np.arange(-side, side + 1)), effort)
        no, yes = (
            chance * step / root * _normal_density(evidence / root - sign * root / 2)
            for chance, sign in [(1 - self.mean, -1), (self.mean, 1)]
        )
        weights = no + yes
        weights[0] += 1 - self.mean - no.sum(0)
        weights[-1] += self.mean - yes.sum(0)
        seen = 0.5 + evidence / effort
        return torch.cat([seen[:1].clamp(max=0), seen[1:-1], seen[-1:].clamp(min=1)]), weights

    def posterior_nodes(
        self, effort: Tensor, observation: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Both outcomes, with their chances."""
        chance = self.estimate(effort, observation)
        truth = torch.stack([torch.zeros_like(chance), torch.ones_like(chance)])
        return truth, torch.stack([1 - chance, chance])

    @cached_property
    def _risks(self) -> CubicSpline:
        return self._table(_variance)

    @cached_property
    def _risk_drops(self) -> CubicSpline:
        return self._table(lambda odds: _variance(odds) ** 2)

    def _table(self, of_log_odds: Callable[[Tensor], Tensor]) -> CubicSpline:
        """log E[f(logit P)] + q/8 against log(1 + q), for a function f that vanishes at ±∞.

        The evidence e = q·(y − ½) is N(±q/2, q). Its density is that of N(0, q), times
        exp(−q/8)·(π·exp(e/2) + (1 − π)·exp(−e/2)). With the first factor left out, the trapezoid
        rule keeps its digits however small the mean gets.
        """
        levels = tensor(np.linspace(0, math.log1p(MOST_EFFORT), TABLE_EFFORTS))
        root, prior = levels.expm1().sqrt()[:, None], math.log(self.mean / (1 - self.mean))
        reach = torch.minimum(12 + 2 * root, (REACH + abs(prior)) / root)  # standard deviations
        scores = reach * tensor(np.linspace(-1, 1, TABLE_NODES))
        weights = _normal_density(scores) * 2 * reach / (TABLE_NODES - 1)
        evidence = root * scores
        tilt = self.mean * (evidence / 2).exp() + (1 - self.mean) * (-evidence / 2).exp()
        means = (weights * tilt * of_log_odds(prior + evidence)).sum(1)
        return CubicSpline(levels.numpy(), means.log().numpy())


class EventLogLoss(Event):
    """The event under the log loss. h(q) is the mean entropy of P, and −h′(q) = E[P(1 − P)]/2.

    A report of 0 or 1 counts as one that falls 10⁻¹⁵ short of it, so that no loss is infinite.
    """

    def loss(self, truth: Tensor, report: Tensor) -> Tensor:
        odds = report.logit(CERTAIN)
        return truth * softplus(-odds) + (1 - truth) * softplus(odds)

    def excess_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        honest = self.estimate(effort, observation)
        return self.loss(honest, report) - self.loss(honest, honest)

    @cached_property
    def _risks(self) -> CubicSpline:
        return self._table(_entropy)

    @cached_property
    def _risk_drops(self) -> CubicSpline:
        return self._table(lambda odds: _variance(odds) / 2)


def event(chance: float = 0.5, loss: Literal["squared", "log"] = "squared") -> Signal:
    """An event with this chance, whose probability is scored by the Brier or the log loss."""
    return (Event if loss == "squared" else EventLogLoss)(chance)


def _mean_at(table: CubicSpline, effort: Tensor) -> Tensor:
    return (spline_at(table, effort.log1p()) - effort / 8).exp()


def _normal_density(scores: Tensor) -> Tensor:
    return (-(scores**2) / 2).exp() / math.sqrt(2 * math.pi)


def _variance(odds: Tensor) -> Tensor:
    """P(1 − P) at the log-odds of P."""
    return odds.sigmoid() * (-odds).sigmoid()


def _entropy(odds: Tensor) -> Tensor:
    return odds.sigmoid() * softplus(-odds) + (-odds).sigmoid() * softplus(odds)
