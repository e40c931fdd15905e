"""The stake: the money in play, against which a gain counts as large or small."""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.types import draw_types
from cope_abm.economy.numerics import tensor
from cope_abm.market import Game
from cope_abm.market.gain import NEUTRAL
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Changed, Strategy, Truthful

COSTLIEST = 1 - 1e-6  # the quantile of types whose profit is the wage
ROUNDING = 1e-8  # this share of a wage still counts, so that rounding in it is never a gain
ONE_TYPE = 10  # a single type may gain this many times the tolerance on the mean
NEGLIGIBLE = 0.1  # of the tolerance: for less, a decision is left as it is
ROUGH = Budget(strata=24, markets=64)  # for a mean stake, which needs no more than two digits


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
    def measure(
        payoff: Payoff, types: Tensor, budget: Budget, rng: np.random.Generator
    ) -> "Stakes":
        game, types = payoff.game, torch.cat([types, payoff.role.law.ppf(tensor([COSTLIEST]))])
        # In plain money, and where the payment may be undefined for an idle report.
        payoff = replace(payoff.forgiving(), role=replace(payoff.role, utility=NEUTRAL))
        sample = budget.sample(payoff, types, rng, times=2, matched=True)

        def cost_and_profit(strategy: Strategy) -> Tensor:
            rows, situations = payoff.hired(strategy, sample)
            costs = types.new_zeros(len(types) * len(sample.markets))
            efforts = strategy.response_to(situations.view).efforts
            costs[rows] = game.cost(efforts, situations.view.types)[:, 0]
            mean_cost = costs.view(len(types), -1) @ sample.markets.weights
            return torch.stack([mean_cost, payoff.value(strategy, sample)])

        truthful = Truthful(game, payoff.role)
        costs, profits = found = cost_and_profit(truthful)
        reach = torch.full_like(costs, math.inf)
        if not (game.is_free("effort") and game.is_free("participation")):  # a cost or a loss binds
            reach = _reach(game, found, [cost_and_profit(one) for one in _idle_plays(truthful)])
        reach = reach + ROUNDING * stake(costs, profits)
        return Stakes(costs[:-1], profits[:-1], max(float(profits[-1]), 0), reach[:-1])

    @property
    def gross(self) -> Tensor:
        return stake(self.costs, self.profits)

    @property
    def net(self) -> Tensor:
        return stake(self.costs, self.profits, self.wage).minimum(self.reach) + ROUNDING * self.wage

    def negligible(self, tolerance: float) -> "Negligible":
        return Negligible(NEGLIGIBLE * tolerance, self.wage, float(self.reach.max()))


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


def mean_net_stake(payoff: Payoff, rng: np.random.Generator) -> float:
    """Over an agent's types, if it plays truthfully among the others as they are."""
    types, weights = draw_types(payoff, ROUGH.strata, tensor([]), rng)
    return float(weights @ Stakes.measure(payoff, types, ROUGH, rng).net)


def _reach(game: Game, truthful: Tensor, idle: list[Tensor]) -> Tensor:
    """The money [types] that the free decisions move, from costs and profits [2, types].

    That is |Δ cost| + |Δ pay| from truthful play to the farthest `idle` one, so a cost or a fee
    that both plays bear drops out.
    """
    if not (game.is_free("bid") or game.work_is_free):  # all that is left is to decline
        return truthful[1].abs()
    saved, lost = (truthful - torch.stack(idle)).unbind(1)
    return (saved.abs() + (lost + saved).abs()).amax(0)


def _idle_plays(truthful: Truthful) -> list[Strategy]:
    """As far as it is free to, an idle agent bids the highest type, and neither works nor looks."""
    game = truthful.game

    def idle(report: float) -> Strategy:
        return Changed(
            truthful,
            bid=lambda bids: bids.clamp(min=game.bid_range.high) if game.is_free("bid") else bids,
            effort=lambda efforts: efforts * (not game.is_free("effort")),
            report=(lambda _, sent: torch.full_like(sent, report))
            if game.is_free("report")
            else None,
        )

    return [idle(report) for report in game.report_space.blind_reports]
