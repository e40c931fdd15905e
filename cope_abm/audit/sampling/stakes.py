"""The stake: the money in play, against which a gain counts as large or small."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.sampling.sample import Means, Sample, truthful_play
from cope_abm.audit.sampling.types import draw_types
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.draws import uniform
from cope_abm.market.label_markets import LabelMarkets, reports_per_market, the_contract

COSTLIEST = 1 - 1e-6  # the quantile of types whose profit is the wage
ROUNDING = 1e-8  # this share of a wage still counts, so that rounding in it is never a gain
ONE_TYPE = 10  # a single type may gain this many times the tolerance on the mean
LABEL_REPORTS = 400_000  # in the markets that measure it on labels, whose pay can be rare and large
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
        if agent.game.on_labels:
            found = _on_labels(agent, types, rng)
        else:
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
class Tolerances:
    """The gains that count as none: a `share` of the net stake, over types with these `weights`."""

    share: float
    weights: Tensor
    stakes: Stakes
    least_stake: float = 0.0

    @property
    def stake(self) -> float:
        return max(float(self.weights @ self.stakes.gross), self.least_stake)

    @property
    def net_stake(self) -> float:
        return max(float(self.weights @ self.stakes.net), self.least_stake)

    @property
    def mean(self) -> float:
        """For the mean over the types."""
        return self.share * self.net_stake

    @property
    def by_type(self) -> Tensor:
        """A type may gain ONE_TYPE times the share, of its own net stake or of the mean one."""
        return ONE_TYPE * self.share * self.stakes.net.clamp(min=self.net_stake)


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


def _on_labels(agent: Bidder, types: Tensor, rng: np.random.Generator) -> Means:
    """The cost and profit of truthful play. All types do the same, so one sample serves them."""
    markets = math.ceil(LABEL_REPORTS / reports_per_market(agent))
    sampled, effort = LabelMarkets.draw(agent, markets, rng), the_contract(agent.game).effort[0]
    seen = agent.game.observe(sampled.truth, effort, uniform(rng, *sampled.truth.shape))
    cost = agent.game.economy.cost(effort.expand_as(types), types)
    return {"cost": cost, "profit": sampled.pay(seen).mean() - cost}
