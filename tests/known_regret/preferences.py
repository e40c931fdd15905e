"""A plain quadratic score for agents who dislike risk, or whose payment has a floor."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.stats import norm

from cope_abm import Contracts, Economy, Mechanism
from known_regret.posted import Offer
from known_regret.scores import Quadratic


@dataclass(eq=False)
class Scored(Mechanism):
    """The same game as `Quadratic`, written with the contract's penalty and no `payment`."""

    economy: Economy
    effort: float
    fee: float
    penalty: float

    takes_bids = False

    def contracts(self, bids):
        one = torch.ones_like(bids)
        return Contracts(self.effort * one, self.fee * one, self.penalty * one, 0 * one)


def either_spelling(offer):
    keys = offer.mechanism(Quadratic)
    penalty = keys["prize"] / offer.world.sd**2
    scored = {"name": Scored, "effort": keys["effort"], "fee": keys["fee"], "penalty": penalty}
    return offer.world.pick(keys, scored)


def risk_averse(world, truthful):
    """With u(w) = (1 − exp(−a·w))/a, the charge prize·error² is worth a sure log(1 − 2ρs²)/(2a).

    Here ρ = a·prize, which must stay below 1/2 for an idle agent's utility to be finite.
    """
    rho = world.uniform(0.03, 0.25)
    offer = Offer(world, lambda s: np.log1p(-2 * rho * s**2) / (2 * rho), flawed=not truthful)
    aversion = rho / offer.prize
    return offer.known(either_spelling(offer), risk_aversion=aversion / world.money)


def floored(world, truthful):
    """A floor at −deposit caps the charged error at c, where prize·c² = fee + deposit."""
    cap = world.uniform(0.8, 2.5)

    def honest(s):
        z = cap / s
        return -(s**2) * (1 - 2 * norm.sf(z) - 2 * z * norm.pdf(z)) - cap**2 * 2 * norm.sf(z)

    offer = Offer(world, honest, flawed=not truthful)
    if world.pick(False, True) or offer.fee > offer.prize * cap**2:
        offer.fee = offer.prize * cap**2  # so that there is no deposit
    deposit = (offer.prize * cap**2 - offer.fee) * world.money
    return offer.known(either_spelling(offer), limited_liability=True, deposit=deposit)
