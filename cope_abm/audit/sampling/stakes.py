"""The stake: the money in play, against which a gain counts as large or small."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.sampling.sample import Sample, truthful_play
from cope_abm.audit.sampling.types import draw_types
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder

COSTLIEST = 1 - 1e-6  # the quantile of types whose profit is the wage
ROUNDING = 1e-8  # this share of a wage still counts, so that rounding in it is never a gain
STRATA, MARKETS = 24, 128  # for a mean stake, which needs no more than two digits


def stake(cost: Tensor | float, profit: Tensor, wage: float = 0.0) -> Tensor:
    """cost + |profit − wage|, elementwise. Every tolerance is a share of this.

    Without a `wage` it is usually just the payment. With one it is the net stake: what every type
    gets anyway is no reason to excuse a gain.
    """
    return cost + (profit - wage).abs()


@dataclass(frozen=True)
class Stakes:
    """The mean cost and profit [types] of truthful play. The wage is the costliest's profit."""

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
        return stake(self.costs, self.profits)

    @property
    def net(self) -> Tensor:
        return stake(self.costs, self.profits, self.wage) + ROUNDING * self.wage


@dataclass(frozen=True)
class Negligible:
    """A gain for which a decision stays truthful: a `share` of one contract's net stake."""

    share: float
    wage: float

    def of(self, profit: Tensor, cost: Tensor | float = 0.0) -> Tensor:
        return self.share * stake(cost, profit, self.wage)


def mean_net_stake(agent: Bidder, rng: np.random.Generator) -> float:
    """Over the agent's types, if it plays truthfully among the others as they are."""
    types, weights = draw_types(agent, STRATA, tensor([]), rng)
    return float(weights @ Stakes.measure(agent, types, MARKETS, rng).net)
