"""Posted contracts: no bids, one requested effort, and a payment of fee + prize × score.

A family gives the expected score as a function of s = 1/√(1 + e), the posterior's standard
deviation: `honest` for the Bayes estimate, and `best` for the best report to each observation.
An agent then gains max(0, maxₑ [fee + prize·best(e) − t·eᵖ/p]) less its truthful payoff.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.interpolate import CubicSpline

from cope_abm import Contracts, Economy, Mechanism

KNOTS = np.geomspace(1e-4, 1e3, 141)  # the efforts at which a score is calculated
EFFORTS = np.geomspace(1e-4, 1e3, 4001)  # and those that are compared, by interpolation
NARROW = 5e-4  # half the relative width of a band of types that one contract suits


@dataclass(eq=False)
class Posted(Mechanism):
    """The money stands in the contract, or only in `payment`. The game is the same."""

    economy: Economy
    effort: float
    fee: float
    prize: float
    in_contract: bool

    takes_bids = False

    def contracts(self, bids):
        one = torch.ones_like(bids)
        shown = one * self.in_contract
        return Contracts(self.effort * one, self.fee * shown, 0 * one, self.prize * shown)

    def pay(self, contracts, score):
        if self.in_contract:
            return contracts.fee + contracts.bonus * score
        return self.fee + self.prize * score


class PostedScore(Posted):
    """The score depends on the report's error alone."""

    def payment(self, contracts, reports, truth):
        return self.pay(contracts, self.score((reports - truth) / self.economy.signal.sd))

    def score(self, error):
        """The score of report − truth, measured in standard deviations of the prior."""
        raise NotImplementedError


class Offer:
    """Terms that suit a narrow band of types, unless `flawed`. It sets the world's types.

    A flawed offer has the wrong prize, a fee that does not cover the cost, or a wide band of types.
    """

    def __init__(self, world, honest, best=None, flawed=False, effort=None):
        self.world, self.effort = world, effort or world.log_uniform(0.3, 6)
        self.honest = _by_effort(honest)
        self.best = _by_effort(best) if best else self.honest
        self.idle = float((best or honest)(np.ones(1))[0])

        # Type 1 likes the requested effort best if prize × the score's slope is its marginal cost.
        flaw = world.pick("prize", "prize", "fee", "types") if flawed else None
        slope = float(self.honest(np.log(self.effort), 1)) / self.effort
        self.prize = self.effort ** (world.exponent - 1) / slope
        self.prize *= world.flaw() if flaw == "prize" else 1
        self.earned = self.prize * float(self.honest(np.log(self.effort)))
        margin = -world.log_uniform(0.003, 0.3) if flaw == "fee" else world.log_uniform(0.1, 3)
        self.fee = world.work(self.effort) * (1 + margin) - self.earned
        spread = world.log_uniform(0.1, 0.8) if flaw == "types" else NARROW
        world.low, world.high = 1 - spread, 1 + spread

    def mechanism(self, rule, **parameters):
        world = self.world
        return {
            "name": rule,
            "effort": self.effort * world.effort_unit,
            "fee": self.fee * world.money,
            "prize": self.prize * world.money,
            "in_contract": world.pick(False, True),
            **parameters,
        }

    def known(self, mechanism, **keys):
        world, types = self.world, self.world.types(200)
        costs = types * world.work(self.effort)
        truthful = self.fee + self.earned - costs
        efforts = np.append(EFFORTS, self.effort * np.linspace(0.99, 1.01, 201))
        working = self.prize * self.best(np.log(efforts)) - np.outer(types, world.work(efforts))
        best = self.fee + np.maximum(working.max(1), self.prize * self.idle)
        best = np.maximum(best, truthful).clip(min=0)
        return world.known(mechanism, types, costs, truthful, best, **keys)


def posted(world, rule, honest, best=None, flawed=False, **parameters):
    """The usual case: draw an offer under this rule, and work out its regret."""
    offer = Offer(world, honest, best, flawed)
    return offer.known(offer.mechanism(rule, **parameters))


def _by_effort(score):
    return CubicSpline(np.log(KNOTS), score((1 + KNOTS) ** -0.5))
