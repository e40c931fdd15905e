"""A bell-shaped quantity seen through bell-shaped noise, under three losses."""

import math
from typing import Literal

import torch
from scipy import stats
from torch import Tensor
from torch.special import ndtr, ndtri

from cope_abm.economy.numerics import hermite_rule, leading
from cope_abm.economy.signals import Signal
from cope_abm.errors import require


class Gaussian(Signal):
    """x ~ N(mean, variance), y ~ N(x, 1/q) and a truth ~ N(x, s²), scored by squared error."""

    def __init__(
        self, mean: float = 0.0, variance: float = 1.0, shared_variance: float = 0.0
    ) -> None:
        require(shared_variance >= 0, f"shared_variance must be at least 0, not {shared_variance}")
        require(variance > 0, f"variance must be above 0, not {variance:g}")
        super().__init__(mean, math.sqrt(variance), 1 / variance)
        self.shared_variance = float(shared_variance)

    def prior(self, u: Tensor) -> Tensor:
        return self.mean + self.sd * ndtri(u)

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        return Gaussian.observe_at_score(self, truth, effort, ndtri(u))

    def observe_at_score(self, x: Tensor, effort: Tensor, score: Tensor) -> Tensor:
        return x + score * effort.rsqrt()

    def posterior(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        return Gaussian.posterior_at_score(self, effort, observation, ndtri(u))

    def posterior_at_score(self, effort: Tensor, observation: Tensor, score: Tensor) -> Tensor:
        centre = self._posterior_mean(effort, observation)
        return centre + score * (self.prior_effort + effort).rsqrt()

    def truth(self, x: Tensor, u: Tensor) -> Tensor:
        return x + math.sqrt(self.shared_variance) * ndtri(u) if self.shared_variance else x

    def forecast(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        return self._posterior_mean(effort, observation) + ndtri(u) * self._forecast_sd(effort)

    def posterior_nodes(
        self, effort: Tensor, observation: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        nodes = self._posterior_mean(effort, observation) + scores * self._forecast_sd(effort)
        return nodes, (-(scores**2) / 2).softmax(0)

    def expected_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        return self.risk(effort) + self.excess_loss(effort, observation, report)

    def marginal_observation(self, effort: Tensor, u: Tensor, v: Tensor) -> Tensor:
        return self.mean + self.observation_sd(effort) * ndtri(u)

    def observation_nodes(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor]:
        scores, weights = hermite_rule(count)
        nodes = self.mean + self.observation_sd(effort) * leading(scores, effort)
        return nodes, leading(weights, effort)

    def _forecast_sd(self, effort: Tensor) -> Tensor:
        return (self._posterior_variance(effort) + self.shared_variance).sqrt()


class GaussianAbsolute(Gaussian):
    """The Gaussian signal, scored by absolute error."""

    def loss(self, truth: Tensor, report: Tensor) -> Tensor:
        return (truth - report).abs()

    def risk(self, effort: Tensor) -> Tensor:
        return math.sqrt(2 / math.pi) * self._forecast_sd(effort)

    def risk_drop(self, effort: Tensor) -> Tensor:
        return self._posterior_variance(effort) ** 2 / math.pi / self.risk(effort)

    def combined_risk(self, assumed: Tensor, exerted: Tensor) -> Tensor:
        return (2 / math.pi * self._combined_square(assumed, exerted)).sqrt()

    def excess_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        miss = report - self.estimate(effort, observation)
        z = miss / (math.sqrt(2) * self._forecast_sd(effort))
        return self.risk(effort) * torch.expm1(-(z**2)) + miss * torch.erf(z)


class GaussianPinball(Gaussian):
    """The Gaussian signal, where the honest report is the quantile α of the truth given y.

    The pinball loss is α·(truth − report) for a report that is too low, and (1 − α)·(report −
    truth) for one that is too high. With the forecast's standard deviation w and z = Φ⁻¹(α), the
    honest report lies z·w above the posterior mean, and h(q) = φ(z)·w.
    """

    honest_name = "posterior quantile"

    def __init__(
        self, mean: float, variance: float, shared_variance: float, quantile: float
    ) -> None:
        require(0 < quantile < 1, f"quantile must lie between 0 and 1, not {quantile:g}")
        super().__init__(mean, variance, shared_variance)
        self.quantile, self._score = quantile, float(stats.norm.ppf(quantile))
        self._density = float(stats.norm.pdf(self._score))

    def estimate(self, effort: Tensor, observation: Tensor) -> Tensor:
        return self._posterior_mean(effort, observation) + self._margin(effort)

    def combine(self, efforts: Tensor, reports: Tensor) -> Tensor:
        means = reports - self._margin(efforts)
        return super().combine(efforts, means) + self._margin(efforts.sum(-1))

    def loss(self, truth: Tensor, report: Tensor) -> Tensor:
        miss = truth - report
        return torch.maximum(self.quantile * miss, (self.quantile - 1) * miss)

    def risk(self, effort: Tensor) -> Tensor:
        return self._density * self._forecast_sd(effort)

    def risk_drop(self, effort: Tensor) -> Tensor:
        return self._density * self._posterior_variance(effort) ** 2 / 2 / self._forecast_sd(effort)

    def excess_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        """A report t deviations above the posterior mean loses w·(φ(t) + t·(Φ(t) − α))."""
        width = self._forecast_sd(effort)
        t = (report - self._posterior_mean(effort, observation)) / width
        density = (-(t**2) / 2).exp() / math.sqrt(2 * math.pi)
        return width * (density - self._density + t * (ndtr(t) - self.quantile))

    def _margin(self, effort: Tensor) -> Tensor:
        return self._score * self._forecast_sd(effort)


def gaussian(
    mean: float = 0.0,
    variance: float = 1.0,
    loss: Literal["squared", "absolute", "pinball"] = "squared",
    shared_variance: float = 0.0,
    quantile: float | None = None,
) -> Signal:
    """x ~ N(mean, variance) and y ~ N(x, 1/q), scored by squared, absolute or pinball loss."""
    require(
        (loss == "pinball") == (quantile is not None),
        'loss = "pinball" and `quantile` go together: set both or neither',
    )
    if quantile is not None:
        return GaussianPinball(mean, variance, shared_variance, quantile)
    return (Gaussian if loss == "squared" else GaussianAbsolute)(mean, variance, shared_variance)
