"""The money in play, against which a gain counts as large or small."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.sampling.sample import Sample, truthful_play
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder

COSTLIEST = 1 - 1e-6  # the quantile of types whose profit is the wage
ROUNDING = 1e-8  # this share of a wage still counts, so that rounding in it is never a gain


@dataclass(frozen=True)
class Stakes:
    """The mean cost and profit [types] of truthful play, and the profit of the costliest type."""

    costs: Tensor
    profits: Tensor
    wage: float

    @staticmethod
    def measure(agent: Bidder, types: Tensor, markets: int, rng: np.random.Generator) -> "Stakes":
        types = torch.cat([types, agent.group.types.ppf(tensor([COSTLIEST]))])
        play = truthful_play(agent, types)
        (found,) = Sample.draw(agent, markets, rng).measure(types, [play], matched=True)
        return Stakes(found["cost"][:-1], found["profit"][:-1], max(float(found["profit"][-1]), 0))

    @property
    def gross(self) -> Tensor:
        """The stake: cost plus absolute profit."""
        return self.costs + self.profits.abs()

    @property
    def net(self) -> Tensor:
        """The stake without the wage. What every type gets anyway is no reason to excuse a gain."""
        return self.costs + (self.profits - self.wage).abs() + ROUNDING * self.wage
