"""Payments that draw lots."""

from dataclasses import dataclass

import torch

from known_regret.posted import PostedScore, posted


@dataclass(eq=False)
class SpotCheck(PostedScore):
    """The squared error is charged only if the report is drawn for a check."""

    chance: float

    def score(self, error):
        return -(error**2) * (self.draw_uniform(error) < self.chance)


def spot_check(world, truthful):
    keys = {"chance": world.log_uniform(0.05, 0.8)}
    return posted(world, SpotCheck, lambda s: -keys["chance"] * s**2, flawed=not truthful, **keys)


@dataclass(eq=False)
class LotteryTicket(PostedScore):
    """Accuracy buys a chance of the prize: a binarised scoring rule."""

    sharpness: float

    def score(self, error):
        return (self.draw_uniform(error) < torch.exp(-self.sharpness * error**2)).double()


def lottery_ticket(world, truthful):
    k = world.log_uniform(0.3, 5)
    keys = {"sharpness": k}
    return posted(
        world, LotteryTicket, lambda s: (1 + 2 * k * s**2) ** -0.5, flawed=not truthful, **keys
    )
