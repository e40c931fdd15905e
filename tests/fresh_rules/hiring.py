"""Ways to hire for one verified task. A price is the type whose cost of the task is paid."""

from dataclasses import dataclass

import numpy as np
import torch

from cope_abm import Contracts, Economy, Mechanism
from fresh_rules.setting import Setting, gaussian, poisson


@dataclass(eq=False)
class Hiring(Mechanism):
    economy: Economy
    effort: float

    verifies_work = True

    def hire(self, hired, price):
        effort = self.effort * hired.double()
        return Contracts(effort, self.economy.cost(effort, price), 0 * effort, 0 * effort)


def known_task(setting, rule, effort, hired, truthful, best, **keys):
    """The record, from each type's chance of work and its payoffs for one unit of work."""
    work = setting.work(effort)
    mechanism = {"name": rule, "effort": effort * setting.effort_unit, **keys}
    return setting.known(mechanism, work * setting.types * hired, work * truthful, work * best)


@dataclass(eq=False)
class TwoHalves(Hiring):
    """Coins split the bidders in two. Each half is offered the highest bid of the other half.

    If the other half is empty, all are hired: at the highest type, or at their own bids.
    """

    falls_back_on_own_bid: bool

    def contracts(self, bids):
        heads = self.draw_uniform(bids) < 0.5
        opposite = heads[:, :, None] != heads[:, None, :]
        fallback = bids if self.falls_back_on_own_bid else self.economy.types.high
        price = (bids[:, None, :] * opposite).amax(2).where(opposite.any(2), fallback)
        return self.hire(bids <= price, price)


def two_halves(broken):
    """The other half is empty with the chance ε = 2^(1 − N).

    Its highest bid lies below z with the chance ((1 + F(z))/2)^(N − 1) − ε. No own bid moves that
    price. The broken form adds ε·(b − t), for which it pays to overbid a little.
    """
    setting = Setting(5, 2, "uniform", 0.0, 8.0, gaussian(3.0, 1.0))
    bids, rivals, own = setting.bids, setting.agents - 1, setting.own
    prices, chances = setting.prices(((1 + setting.law.cdf(bids)) / 2) ** rivals)
    fallback = bids if broken else np.ones_like(bids)
    prices = np.column_stack([np.broadcast_to(prices, chances.shape), fallback])
    chances = np.column_stack([chances, np.full_like(bids, 0.5**rivals)])
    truthful = setting.worth(prices[own] - setting.types[:, None], chances[own])
    best, hired = setting.best(lambda t: prices - t, chances), chances[own].sum(1)
    return known_task(setting, TwoHalves, 1.5, hired, truthful, best, falls_back_on_own_bid=broken)


@dataclass(eq=False)
class FixedBudget(Hiring):
    """As many low bidders are hired as equal shares of the budget can pay.

    Each gets its share, or at most the first loser's bid if `capped`.
    """

    budget: float  # the sum of the prices
    capped: bool

    def contracts(self, bids):
        ranked, order = bids.sort(dim=1, stable=True)
        places = torch.arange(1, bids.shape[1] + 1)
        count = (ranked * places <= self.budget).sum(1, keepdim=True)
        price = self.budget / count.clamp(min=1).double()
        if self.capped:
            ranked = torch.cat([ranked, torch.full_like(price, self.economy.types.high)], 1)
            price = price.minimum(ranked.gather(1, count))
        return self.hire(order.argsort(1) < count, price)


def fixed_budget(broken):
    """Let s₁ ≤ s₂ ≤ … be the rivals' bids, followed by 1, and B the budget.

    An agent who wins is one of k winners, where k is the largest number with sₖ₋₁ ≤ B/k. It wins
    with any bid below min(B/k, sₖ), and the capped rule pays just that threshold. Without the cap,
    a type between sₖ and B/k loses a job that it wants. Under either rule nothing beats bidding the
    lowest type, and accepting any price above the true one.
    """
    setting, budget = Setting(6, 1, "histogram", 0.1, 0.1, poisson(2.0, 1.0)), 1.5
    rivals, types = np.sort(setting.rivals(1 << 15)), setting.types
    count = 1 + (rivals * np.arange(2, setting.agents + 1) <= budget).sum(1)
    displaced = np.column_stack([rivals, np.ones(len(rivals))])[np.arange(len(rivals)), count - 1]
    threshold = np.minimum(budget / count, displaced)
    price = budget / count if broken else threshold
    hired = np.array([(t < threshold).mean() for t in types])
    truthful = np.array([((price - t) * (t < threshold)).mean() for t in types])
    best = np.array([(price - t).clip(min=0).mean() for t in types])
    keys = {"budget": budget * setting.type_unit, "capped": not broken}
    return known_task(setting, FixedBudget, 2.0, hired, truthful, best, **keys)


@dataclass(eq=False)
class WeightedDraw(Hiring):
    """One bidder is drawn, with odds in proportion to 1/bid, and is paid its bid and a rent."""

    divides_by_chance: bool

    def contracts(self, bids):
        ends = (1 / bids).cumsum(1)
        total = ends[:, -1:]
        winner = (ends < total * self.draw_uniform(total)).sum(1, keepdim=True)
        rest = total - 1 / bids
        rent = ((1 + self.economy.types.high * rest) / (1 + bids * rest)).log() / rest
        if self.divides_by_chance:
            rent = rent * bids * total
        return self.hire(torch.arange(bids.shape[1]) == winner, bids + rent)


def weighted_draw(broken):
    """With the rivals' R = Σ1/b, a bid is drawn with the chance G = 1/(1 + b·R).

    Truthfulness needs a mean rent of I = log((1 + R)/(1 + b·R))/R, the integral of G over higher
    bids. Only the winner is paid, so it must get I/G. The broken form pays it I. The price reveals
    R, and the agent declines if the price is below its type.
    """
    setting = Setting(3, 1.5, "normal", 0.1, 5000.0, gaussian(1000.0, 200.0))
    bids, own = setting.bids[:, None], setting.own
    rest = setting.strata((1 / setting.rivals()).sum(1), 128)
    drawn = 1 / (1 + bids * rest)
    rent = np.log((1 + rest) * drawn) / rest
    prices, chances = bids + (rent if broken else rent / drawn), drawn / len(rest)
    truthful = setting.worth(prices[own] - setting.types[:, None], chances[own])
    best, hired = setting.best(lambda t: prices - t, chances), chances[own].sum(1)
    keys = {"divides_by_chance": not broken}
    return known_task(setting, WeightedDraw, 0.8, hired, truthful, best, **keys)
