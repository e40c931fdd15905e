"""A rate that is measured by counting events."""

import math

import torch
from scipy import special, stats
from torch import Tensor

from cope_abm.economy.numerics import poisson_quantile, tensor, through_numpy
from cope_abm.economy.signals import Signal
from cope_abm.errors import require


class Poisson(Signal):
    """x ~ Gamma(shape, rate); exposure q gives a Poisson(q·x) count, observed as count/q."""

    def __init__(self, shape: float = 2.0, rate: float = 1.0) -> None:
        require(shape > 0 and rate > 0, f"shape and rate must be above 0, not {shape:g}, {rate:g}")
        super().__init__(shape / rate, math.sqrt(shape) / rate, rate)
        self.shape = shape

    def prior(self, u: Tensor) -> Tensor:
        return self.posterior(tensor(0.0), tensor(0.0), u)

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        return through_numpy(poisson_quantile, u, truth * effort) / effort

    def posterior(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        shape = self.shape + effort * observation
        return through_numpy(special.gammaincinv, shape, u) / (self.prior_effort + effort)

    def marginal_observation(self, effort: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """The count is negative binomial, so even quantiles `u` give evenly spread counts."""
        chance = self.prior_effort / (self.prior_effort + effort)
        return through_numpy(stats.nbinom.ppf, u, tensor(self.shape), chance) / effort

    def expected_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        estimate = self.estimate(effort, observation)
        return estimate / (self.prior_effort + effort) + (report - estimate) ** 2

    def observation_nodes(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """The two Gauss nodes of the negative binomial, which are smooth in the exposure."""
        ratio = effort / self.prior_effort
        skew = (0.5 + ratio) / (self.shape * ratio * (1 + ratio)).sqrt()
        upper = skew + (1 + skew**2).sqrt()
        scores = torch.stack([-1 / upper, upper])
        nodes = self.mean + self.observation_sd(effort) * scores
        return nodes.clamp(min=0), 1 / (1 + scores**2)

    def posterior_nodes(
        self, effort: Tensor, observation: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The trapezoid rule in log x, with the long left tail drawn in."""
        shape = self.shape + effort * observation
        step = scores * shape.rsqrt()
        stretch = (-step / 3).exp()
        log_x = (step + 3 * (1 - stretch)) / 2
        weights = (shape * (log_x - log_x.exp()) + stretch.log1p()).softmax(0)
        return self.estimate(effort, observation) * log_x.exp(), weights
