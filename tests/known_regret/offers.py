"""One contract for everyone, which pays fee + reward·score, on events and on labels."""

import numpy as np
import torch

from cope_abm import Contracts, Mechanism

TYPES = 512
WAGES = (0.01, 0.2)  # in rewards
NARROW = 0.9995  # the lowest type, where one requested effort must suit them all


class FixedContract(Mechanism):
    takes_bids = False

    def __init__(self, economy, effort: float, fee: float, reward: float):
        super().__init__(economy)
        self.terms = effort, fee, 0.0, reward

    def contracts(self, bids):
        return Contracts(*(torch.full_like(bids, term) for term in self.terms))


class Contract:
    """`honest` and `best` give the mean score after some efforts, for honest and best reports.

    The effort is enforced in half of the cases. Otherwise the reward makes it the best one for the
    middle type, whose neighbours are all alike in the `truthful` form. The fee pays for the work
    and a little more, so that no type ties with declining.

    `partial` maps a share of the questions to the best score for working on only so many.
    """

    def __init__(self, world, effort, honest, best, efforts, truthful, partial=None):
        self.world, self.effort, self.enforced = world, effort, world.pick([], ["effort"])
        if truthful and not self.enforced:
            world.low, world.law = NARROW, "uniform"
        below, score, above = honest(effort * np.array([1 - 1e-4, 1, 1 + 1e-4]))
        slope = max((above - below) / (2e-4 * effort), 1e-3)
        self.reward = world.ppf(0.5) * effort ** (world.exponent - 1) / slope
        self.fee = world.work(effort) - self.reward * (score - world.uniform(*WAGES))
        self.types = world.types(TYPES)
        self.costs = self.types * world.work(effort)
        self.payoffs = self.fee + self.reward * score - self.costs
        efforts = np.array([effort] if self.enforced else [effort, *efforts])
        self.best = self.payoffs
        for share, score in ({1: best} | ({} if self.enforced else partial or {})).items():
            costs = share * self.types[:, None] * world.work(efforts)
            self.best = np.maximum(
                self.best, (self.fee + self.reward * score(efforts) - costs).max(1)
            )

    def terms(self):
        money = self.world.money
        return {"effort": self.effort, "fee": money * self.fee, "reward": money * self.reward}

    def known(self, mechanism, **keys):
        values = self.types, self.costs, self.payoffs, self.best
        return self.world.known(mechanism, *values, enforced=self.enforced, **keys)
