"""Payments that draw lots, from each source of random numbers that a user might reach for."""

from dataclasses import dataclass

import numpy as np
import torch

from known_regret.posted import PostedScore, posted

SOURCES = ("torch", "numpy", "own torch", "own numpy")


class DrawsLots:
    """For a dataclass with the field `source`."""

    def __post_init__(self):
        self.torch_generator = torch.Generator().manual_seed(1)
        self.numpy_generator = np.random.default_rng()

    def uniform(self, shape):
        if self.source == "numpy":
            return torch.as_tensor(np.random.random(shape))
        if self.source == "own numpy":
            return torch.as_tensor(self.numpy_generator.random(shape))
        generator = self.torch_generator if self.source == "own torch" else None
        return torch.rand(shape, generator=generator, dtype=torch.float64)


@dataclass(eq=False)
class SpotCheck(DrawsLots, PostedScore):
    """The squared error is charged only if the report is drawn for a check."""

    chance: float
    source: str

    def score(self, error):
        return -(error**2) * (self.uniform(error.shape) < self.chance)


def spot_check(world, truthful):
    keys = {"chance": world.log_uniform(0.05, 0.8), "source": world.pick(*SOURCES)}
    return posted(world, SpotCheck, lambda s: -keys["chance"] * s**2, flawed=not truthful, **keys)


@dataclass(eq=False)
class LotteryTicket(DrawsLots, PostedScore):
    """Accuracy buys a chance of the prize: a binarised scoring rule."""

    sharpness: float
    source: str

    def score(self, error):
        return (self.uniform(error.shape) < torch.exp(-self.sharpness * error**2)).double()


def lottery_ticket(world, truthful):
    k = world.log_uniform(0.3, 5)
    keys = {"sharpness": k, "source": world.pick(*SOURCES)}
    return posted(
        world, LotteryTicket, lambda s: (1 + 2 * k * s**2) ** -0.5, flawed=not truthful, **keys
    )
