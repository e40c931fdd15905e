"""Procurement of one verified task from each winner.

With G(b) the chance that the bid b wins, most of these pay type t, per unit of work,
(b − t)·G(b) + rent(b). They are truthful where rent(b) is the integral of G from b upward.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.stats import binom

from cope_abm import Economy, Mechanism
from known_regret.tasks import task


class Procurement:
    """The task, and grids of types [T, 1] and bids [B] on which each type can bid the truth."""

    def __init__(self, world):
        self.world, self.effort = world, world.log_uniform(0.3, 6)
        self.types = world.types(500)[:, None]
        self.bids = np.union1d(self.types, np.linspace(world.low, world.high, 1501))
        self.own = np.searchsorted(self.bids, self.types[:, 0])
        self.below = world.cdf(self.bids)

    def fewer_rivals_below(self, count, admitted=1.0):
        """The chance that fewer than `count` rivals undercut each bid."""
        return binom.cdf(count - 1, self.world.agents - 1, admitted * self.below)

    def integral_above(self, values):
        upward = cumulative_trapezoid(values, self.bids, initial=0)
        return upward[-1] - upward

    def with_rent(self, wins, rent):
        """Payoffs [T, B]. Underbidding, with losses declined, never beats the truth here."""
        return (self.bids - self.types) * wins + self.integral_above(rent)

    def known(self, rule, parameters, wins, payoffs, best=None, **keys):
        world, work, types = self.world, self.world.work(self.effort), self.types[:, 0]
        mechanism = {"name": rule, "effort": self.effort * world.effort_unit, **parameters}
        truthful = payoffs[np.arange(len(types)), self.own]
        best = (payoffs if best is None else best).max(1).clip(min=0)
        costs = work * types * wins[self.own]
        return world.known(mechanism, types, costs, work * truthful, work * best, **keys)


@dataclass(eq=False)
class Auction(Mechanism):
    economy: Economy
    effort: float

    verifies_work = True

    def award(self, wins, price):
        """Winners are paid what the task would cost the type `price`."""
        effort = self.effort * wins.double()
        return task(effort, self.economy.cost(effort, price))

    def ranked(self, bids):
        """Each bid's rank from 0, and the sorted bids followed by the highest type."""
        ordered, order = bids.sort(dim=1, stable=True)
        ceiling = torch.full_like(bids[:, :1], self.economy.types.high)
        return order.argsort(dim=1), torch.cat([ordered, ceiling], dim=1)


def own_bid_share(world, truthful):
    return 0.0 if truthful else world.pick(1.0, world.log_uniform(0.03, 0.7))


@dataclass(eq=False)
class RandomPrice(Auction):
    """Whoever bid below a drawn price is hired at it, or at a blend of it and the bid."""

    own_bid: float
    one_price: bool

    def contracts(self, bids):
        law = self.economy.types
        lots = self.draw_uniform(bids[:, :1] if self.one_price else bids)
        price = law.low + (law.high - law.low) * lots
        return self.award(bids < price, price + self.own_bid * (bids - price))


def random_price(world, truthful):
    market, own_bid = Procurement(world), own_bid_share(world, truthful)
    wins = (world.high - market.bids) / (world.high - world.low)
    keys = {"own_bid": own_bid, "one_price": world.pick(False, True)}
    return market.known(RandomPrice, keys, wins, market.with_rent(wins, (1 - own_bid) * wins))


@dataclass(eq=False)
class RandomShortlist(Auction):
    """A second-price auction, or a blend with the first price, among those admitted by lot."""

    admitted: float
    own_bid: float

    def contracts(self, bids):
        admitted = self.draw_uniform(bids) < self.admitted
        rank, ordered = self.ranked(bids.where(admitted, self.economy.types.high))
        price = ordered[:, 1:2]
        return self.award(admitted & (rank == 0), price + self.own_bid * (bids - price))


def random_shortlist(world, truthful):
    market, own_bid = Procurement(world), own_bid_share(world, truthful)
    admitted = world.uniform(0.3, 0.9)
    wins = admitted * market.fewer_rivals_below(1, admitted)
    keys = {"admitted": admitted, "own_bid": own_bid}
    return market.known(RandomShortlist, keys, wins, market.with_rent(wins, (1 - own_bid) * wins))


@dataclass(eq=False)
class SealedBid(Auction):
    """The lowest `winners` bids win the `price`-th lowest bid, or a blend of it and their own."""

    winners: int
    price: int
    own_bid: float

    def contracts(self, bids):
        rank, ordered = self.ranked(bids)
        price = ordered[:, self.price - 1, None]
        return self.award(rank < self.winners, price + self.own_bid * (bids - price))


def sealed_bid(world, truthful):
    market, agents = Procurement(world), world.agents
    winners = world.pick(1, int(world.rng.integers(1, agents)))
    rule = "first loser" if truthful else world.pick("first loser", "last winner", "third price")
    if rule == "third price":
        # The lowest bid always wins the second lowest of the rivals' bids, and declines a loss.
        wins, one_below = market.fewer_rivals_below(1), (agents - 1) * market.below
        tail = market.integral_above((1 - market.below) ** (agents - 2))
        best = market.integral_above(market.fewer_rivals_below(2))
        honest = np.broadcast_to(best - one_below * tail, (len(market.own), len(best)))
        keys = {"winners": 1, "price": 3, "own_bid": 0.0}
        return market.known(SealedBid, keys, wins, honest, best[market.own, None])
    wins = market.fewer_rivals_below(winners)
    if rule == "last winner":  # with one winner, this is the first-price auction
        keys = {"winners": winners, "price": winners, "own_bid": 0.0}
        rent = market.fewer_rivals_below(winners - 1)
    else:
        keys = {"winners": winners, "price": winners + 1, "own_bid": own_bid_share(world, truthful)}
        rent = (1 - keys["own_bid"]) * wins
    return market.known(SealedBid, keys, wins, market.with_rent(wins, rent))


@dataclass(eq=False)
class MarkedUp(Auction):
    """A first-price auction that shades each bid on the bidder's behalf."""

    markup: float

    def price(self, bids):
        return bids + self.markup * (self.economy.types.high - bids)

    def contracts(self, bids):
        return self.award(self.ranked(bids)[0] == 0, self.price(bids))


def marked_up(world, truthful):
    """For uniform types a markup of 1/N is truthful, but only on average over the rivals."""
    world.law = "uniform"
    market, markup = Procurement(world), (1 if truthful else world.flaw()) / world.agents
    wins = market.fewer_rivals_below(1)
    price = market.bids + markup * (world.high - market.bids)
    return market.known(MarkedUp, {"markup": markup}, wins, (price - market.types) * wins)


class AllPay(MarkedUp):
    """Win or lose, each bidder gets what `MarkedUp` would pay it on average. The winner works."""

    def contracts(self, bids):
        chance = (1 - self.economy.types.cdf(bids)) ** (bids.shape[1] - 1)
        effort = torch.full_like(bids, self.effort)
        fee = chance * self.economy.cost(effort, self.price(bids))
        return task(effort * (self.ranked(bids)[0] == 0), fee)


def all_pay(world, truthful):
    """Winners lose money, so it is truthful only if declining costs more than the task."""
    world.law = "uniform"
    market, markup = Procurement(world), 1 / world.agents
    fine = world.uniform(1, 3) if truthful else world.pick(0.0, world.uniform(0.05, 0.6))
    wins = market.fewer_rivals_below(1)
    fee = wins * (market.bids + markup * (world.high - market.bids))
    payoffs = fee - wins * market.types
    best = (1 - wins) * fee + wins * np.maximum(fee - market.types, -fine)
    decline_fee = fine * world.work(market.effort) * world.money
    return market.known(AllPay, {"markup": markup}, wins, payoffs, best, decline_fee=decline_fee)
