"""Bids followed by unseen effort: a menu of scoring rules, and COPE in other words.

Both pay cost(Q, bid) + rent + K·(h(Q) − loss), where h(e) is the expected loss at effort e. The
honest report is best, so a deviation is a bid, and then for each contract an effort or a refusal.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch
from scipy.integrate import cumulative_trapezoid
from scipy.stats import qmc

from cope_abm import Contracts, Cope, Economy, Mechanism

BIDS = 405
TYPE_EVERY = 5  # so that the types are the midpoints of 81 equal cells


def normal_moment(power):
    """E|z|^power for a standard normal z."""
    return 2 ** (power / 2) * math.gamma((power + 1) / 2) / math.sqrt(math.pi)


def flaws(world, truthful):
    """The factors by which the rent and the penalty miss their right values."""
    rent, penalty = (1.0, 1.0) if truthful else world.pick((world.flaw(), 1.0), (1.0, world.flaw()))
    return {"rent_factor": rent, "penalty_factor": penalty}


def screened(world, mechanism, bids, effort, rent, hired, chances, power=2, **keys):
    """The record, from terms [bids, states of the rivals] and the chance of each state."""
    p, own = world.exponent, np.arange(TYPE_EVERY // 2, BIDS, TYPE_EVERY)

    def risk(e):
        return normal_moment(power) * (1 + e) ** (-power / 2)

    def suited_penalty(e):  # under which type 1 likes the effort e best
        return e ** (p - 1) * (1 + e) / (power / 2 * risk(e))

    penalty = mechanism["penalty_factor"] * bids[:, None] * suited_penalty(effort)
    fee = bids[:, None] * world.work(effort) + mechanism["rent_factor"] * rent
    costs = bids[own] * ((world.work(effort) * hired)[own] @ chances)
    truthful = (fee * hired)[own] @ chances - costs

    # Type t's least K·h(e) + t·eᵖ/p is t times a function of K/t, which is tabulated through e.
    e = np.geomspace(1e-7, 1e4, 40_001)
    ratios = np.append(0, suited_penalty(e))
    least = np.append(0, ratios[1:] * risk(e) + world.work(e))
    ceiling, best = fee + penalty * risk(effort), []
    for t in bids[own]:
        payoffs = ceiling - t * np.interp(penalty / t, ratios, least)
        best.append(((payoffs.clip(min=0) * hired) @ chances).max())
    return world.known(mechanism, bids[own], costs, truthful, np.maximum(best, truthful), **keys)


@dataclass(eq=False)
class Menu(Mechanism):
    """A lower bid gets more effort and a steeper charge on |error|^power, whatever others bid."""

    economy: Economy
    least_effort: float
    elasticity: float
    power: float
    rent_factor: float
    penalty_factor: float

    def contracts(self, bids):
        cost, high = self.economy.cost, self.economy.types.high
        effort = self.least_effort * (high / bids) ** self.elasticity
        precision = self.economy.signal.prior_effort + effort
        risk = normal_moment(self.power) * precision ** (-self.power / 2)
        penalty = cost.marginal(effort, bids) * precision / (self.power / 2 * risk)
        penalty = self.penalty_factor * penalty
        dearest = cost(torch.full_like(bids, self.least_effort), torch.full_like(bids, high))
        rent = (cost(effort, bids) - dearest) / (self.elasticity * cost.exponent - 1)
        fee = cost(effort, bids) + self.rent_factor * rent
        return Contracts(effort, fee, penalty, penalty * risk)

    def payment(self, contracts, reports, truth):
        loss = (reports - truth).abs() ** self.power
        return contracts.fee + contracts.bonus - contracts.penalty * loss


def menu(world, truthful):
    """Where the menu is too flat, the penalty rises with the bid: underbid, and then shirk."""
    world.exponent, world.low = world.pick(2.0, 2.0, 3.0), world.uniform(0.2, 0.6)
    flat = not truthful and world.pick(False, False, True)
    elasticity = (world.uniform(0.05, 0.25) if flat else world.uniform(1, 1.5)) / (
        world.exponent - 1
    )
    least, power = world.log_uniform(0.2, 2), world.pick(1.0, 1.5, 2.0)
    bids = world.types(BIDS)
    effort = least * bids[:, None] ** -elasticity
    rent = (bids[:, None] * world.work(effort) - world.work(least)) / (
        elasticity * world.exponent - 1
    )
    mechanism = {
        "name": Menu,
        "least_effort": least * world.effort_unit,
        "elasticity": elasticity,
        "power": power,
        **flaws(world, truthful or flat),
    }
    return screened(world, mechanism, bids, effort, rent, effort > 0, np.ones(1), power)


class AlteredCope(Cope):
    """COPE with its rent and its penalty scaled."""

    def __init__(self, economy: Economy, rent_factor: float, penalty_factor: float):
        super().__init__(economy)
        self.rent_factor, self.penalty_factor = rent_factor, penalty_factor

    def contracts(self, bids):
        effort, fee, penalty, bonus = super().contracts(bids)
        cost = self.economy.cost(effort, bids)
        fee = cost + self.rent_factor * (fee - cost)
        return Contracts(effort, fee, self.penalty_factor * penalty, self.penalty_factor * bonus)


class RespelledCope(AlteredCope):
    """The same game with its own `payment`, in which the square is multiplied out."""

    def payment(self, contracts, reports, truth):
        r, x = reports - self.economy.signal.mean, truth - self.economy.signal.mean
        return contracts.fee + contracts.bonus + contracts.penalty * (2 * r * x - r**2 - x**2)


def cope_known(world, rule, truthful, **keys):
    """COPE for uniform types, whose virtual cost is γ = 2b − low. Money is the squared forecast."""
    world.law, world.money, world.agents = "uniform", world.sd**2, min(world.agents, 5)
    world.high = world.log_uniform(0.05, 0.6)
    world.low = world.high * world.uniform(0.15, 0.6)
    bids, rivals = world.types(BIDS), world.agents - 1
    virtual, step = (2 * bids - world.low)[:, None], bids[1] - bids[0]
    if world.exponent == 1:
        # A state is the lowest rival bid, rounded to the nearest edge between two bids.
        chances = -np.diff(np.concatenate([[1], (1 - world.cdf(bids)) ** rivals, [0]]))
        effort = (virtual**-0.5 - 1).clip(min=0)
        hired = (np.arange(BIDS)[:, None] < np.arange(BIDS + 1)) & (effort > 0)
    else:
        # A state is the rivals' Σ1/γ, in equally likely strata. Then W³ − W² = Σ1/γ, Q = 1/(γW²).
        draws = world.ppf(qmc.Sobol(rivals, rng=0).random(4096))
        others = np.sort((1 / (2 * draws - world.low)).sum(1)).reshape(32, -1).mean(1)
        chances, total = np.full(32, 1 / 32), 1 / virtual + others
        precision = 1 + np.cbrt(total)
        for _ in range(8):  # Newton's method
            precision -= (precision**3 - precision**2 - total) / (3 * precision**2 - 2 * precision)
        effort = 1 / (virtual * precision**2)
        hired = effort > 0
    work = world.work(effort) * hired
    rent = cumulative_trapezoid(work[::-1], dx=step, axis=0, initial=0)[::-1] + work[-1] * step / 2
    mechanism = {"name": rule, **flaws(world, truthful)}
    return screened(world, mechanism, bids, effort, rent, hired, chances, **keys)


def cope_respelled(world, truthful):
    world.exponent = world.pick(1.0, 2.0)
    return cope_known(world, world.pick(AlteredCope, RespelledCope, RespelledCope), truthful)
