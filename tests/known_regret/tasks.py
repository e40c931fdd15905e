"""Verified work at posted prices. An agent's only choices are its bid and whether to accept."""

from dataclasses import dataclass

import numpy as np
import torch

from cope_abm import Contracts, Economy, Mechanism

CELLS = 1000  # tiers begin and end at these quantiles, so that the sum over types meets each jump
TYPES = 20 * CELLS


def task(effort, fee):
    return Contracts(effort, fee, torch.zeros_like(fee), torch.zeros_like(fee))


@dataclass(eq=False)
class TakeItOrLeaveIt(Mechanism):
    economy: Economy
    effort: float
    price: float

    takes_bids = False
    verifies_work = True

    def contracts(self, bids):
        return task(torch.full_like(bids, self.effort), torch.full_like(bids, self.price))


def take_it(world, truthful):
    """Truthful play accepts, so a type whose cost exceeds the price regrets the difference."""
    effort, types = world.log_uniform(0.3, 6), world.types(TYPES)
    refusing = world.log_uniform(0.01, 0.7)
    dearest = world.high * world.pick(1.0, 1.3) if truthful else float(world.ppf(1 - refusing))
    price, costs = dearest * world.work(effort), types * world.work(effort)
    keys = {"effort": effort * world.effort_unit, "price": price * world.money}
    payoffs = price - costs
    return world.known({"name": TakeItOrLeaveIt, **keys}, types, costs, payoffs, payoffs.clip(0))


@dataclass(eq=False)
class Tiers(Mechanism):
    """A bid gets the effort and the fee of the first tier whose limit lies above it."""

    economy: Economy
    limits: list[float]
    efforts: list[float]
    fees: list[float]

    verifies_work = True

    def contracts(self, bids):
        tier = torch.bucketize(bids.contiguous(), bids.new_tensor(self.limits), right=True)
        efforts, fees = bids.new_tensor([*self.efforts, 0]), bids.new_tensor([*self.fees, 0])
        return task(efforts[tier], fees[tier])


def tiers(world, truthful):
    """Tiers are truthful if the type at each limit is indifferent between its two sides.

    A broken one misprices the first tier for a sliver of 0.2% to 0.5% of the types, or for many,
    or leaves a gap of such a sliver after it, in which nobody is hired.
    """
    flaw = None if truthful else world.pick("sliver", "sliver", "sliver", "gap", "wide")
    count = world.pick(2, 2, 3, 4)
    cells = np.sort(world.rng.choice(np.arange(60, 940, 7), count, replace=False))
    limits = world.ppf(cells / CELLS)
    efforts = world.log_uniform(0.3, 3) * np.arange(count, 0, -1.0)
    extra_work = -np.diff(world.work(efforts), append=0)
    fees = np.cumsum((limits * extra_work)[::-1])[::-1]

    width = world.pick(20, 50) if flaw == "wide" else world.pick(2, 2, 3, 5)
    if flaw == "gap":
        limits = np.insert(limits, 1, world.ppf((cells[0] + width) / CELLS))
        efforts, fees = np.insert(efforts, 1, 0), np.insert(fees, 1, 0)
    elif flaw:
        indifferent = world.ppf((cells[0] + world.pick(-1, 1) * width) / CELLS)
        fees[0] += (indifferent - limits[0]) * extra_work[0]

    types = world.types(TYPES)
    costs = np.outer(types, np.append(world.work(efforts), 0))
    payoffs = np.append(fees, 0) - costs
    own = np.arange(TYPES), np.searchsorted(limits, types)
    mechanism = {
        "name": Tiers,
        "limits": (limits * world.type_unit).tolist(),
        "efforts": (efforts * world.effort_unit).tolist(),
        "fees": (fees * world.money).tolist(),
    }
    return world.known(mechanism, types, costs[own], payoffs[own], payoffs.max(1))
