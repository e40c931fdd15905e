"""The stake: the money in play, against which a gain counts as large or small."""

import math
from copy import copy
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.response import Offers, Response
from cope_abm.audit.sampling.sample import Means, Play, Sample, truthful_play
from cope_abm.audit.sampling.types import draw_types
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder, Game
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
    """The mean cost and profit [types] of truthful play. The wage is the costliest's profit.

    The net stake is never more than the `reach` [types] of the decisions that are free.
    """

    costs: Tensor
    profits: Tensor
    wage: float
    reach: Tensor

    @staticmethod
    def measure(agent: Bidder, types: Tensor, markets: int, rng: np.random.Generator) -> "Stakes":
        types = torch.cat([types, agent.group.types.ppf(tensor([COSTLIEST]))])
        measure = _on_labels if agent.game.on_labels else _on_numbers
        found, *idle = measure(agent, types, markets, rng)
        costs, profits = found["cost"], found["profit"]
        reach = _reach(agent.game, found, idle) + ROUNDING * stake(costs, profits)
        return Stakes(costs[:-1], profits[:-1], max(float(profits[-1]), 0), reach[:-1])

    @property
    def gross(self) -> Tensor:
        return stake(self.costs, self.profits)

    @property
    def net(self) -> Tensor:
        return stake(self.costs, self.profits, self.wage).minimum(self.reach) + ROUNDING * self.wage

    def negligible(self, share: float) -> "Negligible":
        return Negligible(share, self.wage, float(self.reach.max()))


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
    reach: float

    def of(self, profit: Tensor, cost: Tensor | float = 0.0) -> Tensor:
        return self.share * stake(cost, profit, self.wage).clamp(max=self.reach)


def mean_net_stake(agent: Bidder, rng: np.random.Generator) -> float:
    """Over the agent's types, if it plays truthfully among the others as they are."""
    types, weights = draw_types(agent, STRATA, tensor([]), rng)
    return float(weights @ Stakes.measure(agent, types, MARKETS, rng).net)


def _binds(game: Game) -> bool:
    """Whether an agent can be held to a cost or a loss: it cannot shirk, or cannot decline."""
    return not (game.is_free("effort") and game.is_free("participation"))


def _reach(game: Game, truthful: Means, idle: list[Means]) -> Tensor:
    """The money [types] that the free decisions move.

    That is |Δ cost| + |Δ pay| from truthful play to the farthest `idle` one, so a cost or a fee
    that both plays bear drops out. Where nothing binds, the net stake needs no such limit.
    """
    if not _binds(game):
        return torch.full_like(truthful["cost"], math.inf)
    if not (game.is_free("bid") or game.work_is_free):  # all that is left is to decline
        return truthful["profit"].abs()
    saved = torch.stack([truthful["cost"] - one["cost"] for one in idle])
    lost = torch.stack([truthful["profit"] - one["profit"] for one in idle]) + saved
    return (saved.abs() + lost.abs()).amax(0)


def _on_numbers(
    agent: Bidder, types: Tensor, markets: int, rng: np.random.Generator
) -> list[Means]:
    """Truthful play, and where that matters an idle one.

    As far as it is free to, an idle agent bids the highest type, does no work, and reports what
    everyone knows.
    """
    game, plays = agent.game, [truthful_play(agent, types)]

    def report(effort: Tensor, seen: Tensor) -> Tensor:
        return torch.full_like(seen, agent.signal.prior_report)

    def respond(_: Tensor, offers: Offers) -> Response:
        effort = offers.contracts.effort * (not game.is_free("effort"))
        return Response(offers.contracts.hired, effort, report if game.is_free("report") else None)

    if _binds(game):
        highest = torch.full_like(types, game.bid_range.high)
        plays.append(Play(highest if game.is_free("bid") else plays[0].bids, respond))
        agent = copy(agent)  # the payment may be undefined for the idle report
        agent.payoff = agent.payoff.under(replace(game, forgiving=True))
    return Sample.draw(agent, markets, rng).measure(types, plays, matched=True)


def _on_labels(agent: Bidder, types: Tensor, _: int, rng: np.random.Generator) -> list[Means]:
    """The same on labels, with an idle play for each label. One sample serves all types."""
    game, markets = agent.game, math.ceil(LABEL_REPORTS / reports_per_market(agent))
    sampled, effort = LabelMarkets.draw(agent, markets, rng), the_contract(game).effort[0]
    u = uniform(rng, *sampled.truth.shape)

    def play(effort: Tensor, label: int | None = None) -> Means:
        seen = game.observe(sampled.truth, effort, u)
        reports = seen if label is None else torch.full_like(seen, label)
        cost = game.economy.cost(effort.expand_as(types), types)
        return {"cost": cost, "profit": sampled.pay(reports).mean() - cost}

    labels = range(agent.signal.label_count) if game.is_free("report") else [None]
    least = effort * (not game.is_free("effort"))
    return [play(effort), *(play(least, label) for label in labels if _binds(game))]
