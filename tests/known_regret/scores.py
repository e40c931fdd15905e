"""Smooth and kinked scores. Given the observation, an honest report's error is N(0, s²)."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import norm

from known_regret.posted import Posted, PostedScore, posted


class Quadratic(PostedScore):
    def score(self, error):
        return -(error**2)


def quadratic(world, truthful):
    if world.pick(False, False, False, True):
        world.count_events()
    return posted(world, Quadratic, lambda s: -(s**2), flawed=not truthful)


@dataclass(eq=False)
class Pinball(PostedScore):
    """Half the absolute error at the level 0.5. At any other it asks for that quantile."""

    level: float

    def score(self, error):
        return -torch.maximum(-self.level * error, (1 - self.level) * error)


def pinball(world, truthful):
    tilted = not truthful and world.pick(False, True, True)
    level = 0.5 + tilted * world.pick(-1, 1) * world.log_uniform(0.01, 0.4)
    return posted(
        world,
        Pinball,
        honest=lambda s: -s * norm.pdf(0),
        best=lambda s: -s * norm.pdf(norm.ppf(level)),
        flawed=not (truthful or tilted),
        level=level,
    )


@dataclass(eq=False)
class Biased(Posted):
    """Scores against the truth plus `bias`, and charges `caution` for leaving the prior mean."""

    bias: float
    caution: float

    def payment(self, contracts, reports, truth):
        signal = self.economy.signal
        error, boldness = (reports - truth) / signal.sd, (reports - signal.mean) / signal.sd
        return self.pay(contracts, -((error - self.bias) ** 2) - self.caution * boldness**2)


def biased(world, truthful):
    """The best report to the estimate m, which is N(0, 1 − s²), is (m + bias)/(1 + caution)."""
    flaws = (world.pick(-1, 1) * world.log_uniform(0.02, 2), 0.0), (0.0, world.uniform(0.03, 0.5))
    bias, caution = (0.0, 0.0) if truthful else world.pick(*flaws)
    return posted(
        world,
        Biased,
        honest=lambda s: -(s**2) - bias**2 - caution * (1 - s**2),
        best=lambda s: -(s**2) - caution / (1 + caution) * (1 - s**2 + bias**2),
        bias=bias,
        caution=caution,
    )


@dataclass(eq=False)
class Exponential(PostedScore):
    sharpness: float

    def score(self, error):
        return torch.exp(-self.sharpness * error**2)


def exponential(world, truthful):
    k = world.log_uniform(0.2, 50)
    return posted(
        world, Exponential, lambda s: (1 + 2 * k * s**2) ** -0.5, flawed=not truthful, sharpness=k
    )


@dataclass(eq=False)
class Logarithmic(PostedScore):
    """The log score of a Cauchy forecast of this width around the report."""

    width: float

    def score(self, error):
        return -torch.log1p((error / self.width) ** 2)


def logarithmic(world, truthful):
    width, z = world.log_uniform(0.1, 2), np.linspace(-8, 8, 1601)

    def honest(s):
        return -np.trapezoid(np.log1p((np.outer(s, z) / width) ** 2) * norm.pdf(z), z)

    return posted(world, Logarithmic, honest, flawed=not truthful, width=width)


@dataclass(eq=False)
class Bregman(Posted):
    """Minus the Bregman divergence of exp(tilt·x): lopsided, yet the mean is the best report."""

    tilt: float

    def payment(self, contracts, reports, truth):
        signal = self.economy.signal
        r, x = (self.tilt * (value - signal.mean) / signal.sd for value in (reports, truth))
        return self.pay(contracts, r.exp() * (1 + x - r) - x.exp())


@dataclass(eq=False)
class Linex(PostedScore):
    """Exponential on one side and linear on the other. The best report is m − tilt·s²/2."""

    tilt: float

    def score(self, error):
        return self.tilt * error - torch.expm1(self.tilt * error)


def asymmetric(world, truthful):
    tilt = world.pick(-1, 1) * world.uniform(0.15, 0.7)
    half = tilt**2 / 2
    if truthful:
        return posted(world, Bregman, lambda s: np.exp(half * (1 - s**2)) - np.exp(half), tilt=tilt)
    return posted(world, Linex, lambda s: -np.expm1(half * s**2), lambda s: -half * s**2, tilt=tilt)
