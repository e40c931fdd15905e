"""Payments that look at the others, or at whether the truth came out.

The others play truthfully. With the requested effort Q and w = Q/(1 + Q), each of their reports is
N(w·x, w²/Q) given the truth x.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import ndtr, softmax

from known_regret.menus import AlteredCope, cope_known
from known_regret.posted import Offer, Posted


def others_mean(values, accepted):
    """The mean over the others who accepted, or 0 if there are none."""
    counted = values * accepted
    others = accepted.sum(1, keepdim=True) - accepted.long()
    return (counted.sum(1, keepdim=True) - counted) / others.clamp(min=1)


class Contest(Posted):
    """The closest report takes the prize, and equals share it."""

    def payments(self, contracts, accepted, reports, truth, verified):
        miss = (reports - truth[:, None]).abs().where(accepted, torch.inf)
        wins = (miss == miss.amin(1, keepdim=True)).double()
        return self.pay(contracts, wins / wins.sum(1, keepdim=True))


def contest(world, truthful):
    """The chance of winning, on a grid of truths and reports. Exaggeration always pays."""
    world.agents, effort = world.pick(3, 4, 5, 8), world.log_uniform(0.4, 2)
    w, grid, z = effort / (1 + effort), np.linspace(-7, 7, 701), np.linspace(-4.5, 4.5, 31)
    truth, miss, spread = grid[:, None], np.abs(grid - grid[:, None]), w / effort**0.5
    closer = ndtr(((1 - w) * truth + miss) / spread) - ndtr(((1 - w) * truth - miss) / spread)
    wins = (1 - closer) ** (world.agents - 1)

    def mean_chance(sds, choose):
        means = []
        for s in sds:
            estimates = (1 - s**2) ** 0.5 * z
            chances = softmax(-(((grid - estimates[:, None]) / s) ** 2) / 2, axis=1) @ wins
            means.append(softmax(-(z**2) / 2) @ list(map(choose, estimates, chances)))
        return np.array(means)

    offer = Offer(
        world,
        honest=lambda s: mean_chance(s, lambda m, chances: np.interp(m, grid, chances)),
        best=lambda s: mean_chance(s, lambda m, chances: chances.max()),
        effort=effort,
    )
    return offer.known(offer.mechanism(Contest))


class RelativeScore(Posted):
    def payments(self, contracts, accepted, reports, truth, verified):
        loss = ((reports - truth[:, None]) / self.economy.signal.sd) ** 2
        return self.pay(contracts, others_mean(loss, accepted) - loss)


def relative_score(world, truthful):
    world.agents, effort = min(world.agents, 8), world.log_uniform(0.3, 6)
    offer = Offer(world, lambda s: 1 / (1 + effort) - s**2, flawed=not truthful, effort=effort)
    return offer.known(offer.mechanism(RelativeScore))


@dataclass(eq=False)
class OutputAgreement(Posted):
    """Scores against the others' mean report, moved `stretch` times as far from the prior mean."""

    stretch: float

    def payments(self, contracts, accepted, reports, truth, verified):
        said = (reports - self.economy.signal.mean) / self.economy.signal.sd
        return self.pay(contracts, -((said - self.stretch * others_mean(said, accepted)) ** 2))


def output_agreement(world, truthful):
    """The target is c·x plus noise, with c = stretch·w. The best report is c times the estimate."""
    world.agents, effort = min(world.agents, 8), world.log_uniform(1.5, 6)
    w = effort / (1 + effort)
    c = 1.0 if truthful else world.pick(w, 1 - world.log_uniform(0.02, 0.2))
    noise = c**2 / (effort * (world.agents - 1))
    offer = Offer(
        world,
        honest=lambda s: -((c * s) ** 2) - noise - (1 - c) ** 2 * (1 - s**2),
        best=lambda s: -((c * s) ** 2) - noise,
        effort=effort,
    )
    mechanism = offer.mechanism(OutputAgreement, stretch=c / w)
    return offer.known(mechanism, verification=world.pick(0.0, 1.0))


class RareTruth(Posted):
    """The squared error is charged where the truth comes out."""

    def payments(self, contracts, accepted, reports, truth, verified):
        loss = ((reports - truth[:, None]) / self.economy.signal.sd) ** 2
        return self.pay(contracts, -loss * verified[:, None])


def rare_truth(world, truthful):
    world.agents, chance = min(world.agents, 8), world.log_uniform(0.05, 0.8)
    offer = Offer(world, lambda s: -chance * s**2, flawed=not truthful)
    return offer.known(offer.mechanism(RareTruth), verification=chance)


class CopeWithPeers(AlteredCope):
    """Where the truth stays hidden, the others' pooled observation stands in for it."""

    def payments(self, contracts, accepted, reports, truth, verified):
        signal, effort = self.economy.signal, contracts.effort * accepted
        evidence = (signal.prior_effort + effort) * (reports - signal.mean) * accepted
        others = effort.sum(1, keepdim=True) - effort
        noise = 1 / others.where(others > 0, 1.0)
        pooled = signal.mean + (evidence.sum(1, keepdim=True) - evidence) * noise
        by_peers = ((pooled - reports) ** 2 - noise).where(others > 0, signal.risk(effort))
        loss = torch.where(verified[:, None], (truth[:, None] - reports) ** 2, by_peers)
        return contracts.fee + contracts.bonus - contracts.penalty * loss


def cope_with_peers(world, truthful):
    """The pooled observation is x plus noise whose variance is returned: on average it is COPE."""
    world.exponent, world.agents = 2.0, world.pick(3, 4, 5)
    return cope_known(world, CopeWithPeers, truthful, verification=world.uniform(0.1, 0.9))
