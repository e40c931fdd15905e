"""What there is to predict, what effort lets an agent see of it, and how errors are scored."""

import math
from abc import ABC, abstractmethod
from typing import Any, Literal

import torch
from scipy import special, stats
from torch import Tensor
from torch.special import ndtr, ndtri

from cope_abm.economy.numerics import (
    autograd,
    derivative,
    hermite_rule,
    leading,
    normal_scores,
    poisson_quantile,
    quantile_of,
    tensor,
    through_numpy,
)
from cope_abm.errors import InputError, require


class Signal(ABC):
    """A prior for a quantity x, and an observation y of it whose worth grows with effort q.

    Observations are in the units of x, and efforts add: two observations tell as much as their
    effort-weighted mean would at the summed effort. The Bayes estimate is
    (τμ + q·y)/(τ + q), where `prior_effort` τ is the effort that the prior is worth. That covers
    the conjugate exponential families. Draws are quantile functions of a uniform `u`, so that
    experiments can share random numbers. Every method is elementwise.

    Reports are scored against the truth. That is x itself, unless a part of it is hidden from
    every agent: see `truth` and `forecast`.
    """

    shared_variance = 0.0
    """s², the variance of the part of the truth that no effort reveals."""

    def __init__(self, mean: float, sd: float, prior_effort: float) -> None:
        self.mean, self.sd, self.prior_effort = float(mean), float(sd), float(prior_effort)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A parent's shortcut would describe the parent's law, not this one.
        for method in ("observe", "posterior"):
            if method in vars(cls) and f"{method}_at_score" not in vars(cls):
                setattr(cls, f"{method}_at_score", vars(Signal)[f"{method}_at_score"])

    @abstractmethod
    def prior(self, u: Tensor) -> Tensor:
        """The quantile `u` of x."""

    @abstractmethod
    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of y given x, for effort above 0."""

    @abstractmethod
    def posterior(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of x given y."""

    def truth(self, x: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of the truth given x. They differ by the error that all agents share."""
        return x

    def forecast(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of the truth given y."""
        return self.posterior(effort, observation, u)

    def observe_at_score(self, x: Tensor, effort: Tensor, score: Tensor) -> Tensor:
        """`observe` at the quantile of a normal `score`, which a sample may use many times."""
        return self.observe(x, effort, quantile_of(score))

    def posterior_at_score(self, effort: Tensor, observation: Tensor, score: Tensor) -> Tensor:
        """The same for `posterior`."""
        return self.posterior(effort, observation, quantile_of(score))

    def marginal_observation(self, effort: Tensor, u: Tensor, v: Tensor) -> Tensor:
        """A draw of y before x is known, from two uniform numbers. `u` matters most."""
        return self.observe(self.prior(u), effort, v)

    def loss(self, truth: Tensor, report: Tensor) -> Tensor:
        return (truth - report) ** 2

    def risk(self, effort: Tensor) -> Tensor:
        """h(q), the expected loss of the Bayes estimate. The default is right for squared loss."""
        return self._posterior_variance(effort) + self.shared_variance

    def risk_drop(self, effort: Tensor) -> Tensor:
        """−h′(q)."""
        if self.has_squared_risk:
            return self._posterior_variance(effort) / (self.prior_effort + effort)
        with autograd():
            effort = effort.clone().requires_grad_()
            return -derivative(self.risk(effort), effort)

    @property
    def has_squared_risk(self) -> bool:
        """Whether h(q) = σ²τ/(τ + q) + s², for which closed forms exist."""
        return type(self).risk is Signal.risk

    def estimate(self, effort: Tensor, observation: Tensor) -> Tensor:
        return self.mean + effort / (self.prior_effort + effort) * (observation - self.mean)

    def combine(self, efforts: Tensor, reports: Tensor) -> Tensor:
        """The Bayes estimate from estimates made with `efforts`, over the last axis."""
        weights = (self.prior_effort + efforts) * (efforts > 0)
        total = self.prior_effort + efforts.sum(-1)
        return self.mean + (weights * (reports - self.mean)).sum(-1) / total

    def combined_risk(self, assumed: Tensor, exerted: Tensor) -> Tensor | None:
        """The expected loss of `combine(assumed, ·)` on Bayes estimates made with `exerted`."""
        return self._combined_square(assumed, exerted) if self.has_squared_risk else None

    def observation_sd(self, effort: Tensor) -> Tensor:
        """The standard deviation of y before x is known."""
        return self.sd * (1 + self.prior_effort / effort).sqrt()

    def observation_nodes(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor]:
        """Quadrature nodes and weights for y on a new first axis; `count` sets their number."""
        scores, weights = hermite_rule(count)
        first, second = torch.cartesian_prod(ndtr(scores), ndtr(scores)).T
        nodes = self.observe(leading(self.prior(first), effort), effort, leading(second, effort))
        return nodes, leading(torch.outer(weights, weights).flatten(), effort)

    def posterior_nodes(
        self, effort: Tensor, observation: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Nodes and weights for the truth given y, from even normal scores on the first axis."""
        return self.forecast(effort, observation, ndtr(scores)), (-(scores**2) / 2).softmax(0)

    def excess_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        """What `report` loses beyond the Bayes estimate, in expectation given y."""
        estimate = self.estimate(effort, observation)
        if type(self).loss is Signal.loss:
            return (report - estimate) ** 2
        scores = normal_scores(64, tensor(0.5), report)
        truth, weights = self.posterior_nodes(effort, observation, scores)
        return (weights * (self.loss(truth, report) - self.loss(truth, estimate))).sum(0)

    def expected_loss(self, effort: Tensor, observation: Tensor, report: Tensor) -> Tensor:
        """The mean loss of `report` given y."""
        scores = normal_scores(64, tensor(0.5), report)
        truth, weights = self.posterior_nodes(effort, observation, scores)
        return (weights * self.loss(truth, report)).sum(0)

    def _posterior_variance(self, effort: Tensor) -> Tensor:
        """The variance of x given y, on average over y."""
        return self.sd**2 * self.prior_effort / (self.prior_effort + effort)

    def _combined_square(self, assumed: Tensor, exerted: Tensor) -> Tensor:
        tau = self.prior_effort
        weight = (tau + assumed) * (assumed > 0) / (tau + assumed.sum(-1, keepdim=True))
        weight = weight / (tau + exerted)
        missed = 1 - (weight * exerted).sum(-1)
        return self.sd**2 * (missed**2 + tau * (weight**2 * exerted).sum(-1)) + self.shared_variance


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
        return self.estimate(effort, observation) + score * (self.prior_effort + effort).rsqrt()

    def truth(self, x: Tensor, u: Tensor) -> Tensor:
        return x + math.sqrt(self.shared_variance) * ndtri(u) if self.shared_variance else x

    def forecast(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        return self.estimate(effort, observation) + ndtri(u) * self._forecast_sd(effort)

    def posterior_nodes(
        self, effort: Tensor, observation: Tensor, scores: Tensor
    ) -> tuple[Tensor, Tensor]:
        nodes = self.estimate(effort, observation) + scores * self._forecast_sd(effort)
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


def gaussian(
    mean: float = 0.0,
    variance: float = 1.0,
    loss: Literal["squared", "absolute"] = "squared",
    shared_variance: float = 0.0,
) -> Signal:
    """x ~ N(mean, variance) and y ~ N(x, 1/q), scored by squared or absolute error."""
    return (Gaussian if loss == "squared" else GaussianAbsolute)(mean, variance, shared_variance)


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


def check_signal(signal: Signal) -> None:
    """Refuse a signal whose stated risk, estimate or posterior disagrees with its own draws."""
    u = tensor(stats.qmc.Sobol(4, rng=0).random(4096)).clamp(1e-9, 1 - 1e-9)
    for effort in (signal.prior_effort * tensor([[0.5], [4.0]])).expand(2, len(u)):
        x = signal.prior(u[:, 0])
        seen = signal.observe(x, effort, u[:, 1])
        estimate, stated = signal.estimate(effort, seen), float(signal.risk(effort)[0])
        for method, truth in [
            ("observe", signal.truth(x, u[:, 3])),
            ("posterior", signal.truth(signal.posterior(effort, seen, u[:, 2]), u[:, 3])),
            ("forecast", signal.forecast(effort, seen, u[:, 2])),
        ]:
            loss = signal.loss(truth, estimate)
            if not abs(loss.mean() - stated) <= 0.02 * stated + 2 * loss.std() / len(u) ** 0.5:
                raise InputError(
                    f"{type(signal).__name__}.risk gives {stated:.4g} at effort {effort[0]:.4g}, "
                    f"but draws from `{method}` give {loss.mean():.4g}"
                )
