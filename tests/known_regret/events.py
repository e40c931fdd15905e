"""Scores for the probability of an event. The best report is found on a grid."""

import numpy as np
from scipy.special import expit, logit, softmax

from known_regret.offers import Contract, FixedContract

EFFORTS = 200 * np.linspace(0, 1, 401) ** 3
NOISE = np.linspace(-7, 7, 561)  # normal scores of the observation
ODDS = np.linspace(-30, 30, 3001)  # of the reports that are tried, and of the beliefs

# What the probability p given to what happened earns. For `tilt` = 1 each is proper.
SCORES = {
    "brier": lambda p, happened, tilt: -((1 - p) ** 2) * (1 + (tilt - 1) * happened),
    "power": lambda p, happened, tilt: -((1 - p) ** (2 * tilt**0.5)),
    "spherical": lambda p, happened, tilt: p / (p**2 + (1 - p) ** 2) ** (tilt / 2),
}


class EventScore(FixedContract):
    def __init__(self, economy, effort: float, fee: float, reward: float, rule: str, tilt: float):
        super().__init__(economy, effort, fee, reward)
        self.rule, self.tilt = rule, tilt

    def payment(self, contracts, reports, truth):
        given = truth * reports + (1 - truth) * (1 - reports)
        return contracts.fee + contracts.bonus * SCORES[self.rule](given, truth, self.tilt)


def event_score(world, truthful):
    chance, rule = world.pick(0.5, world.uniform(0.02, 0.98)), world.pick(*SCORES)
    tilt = 1.0 if truthful else world.flaw()
    world.effort_unit, world.signal = 1.0, {"name": "event", "chance": chance}
    belief, score = expit(ODDS)[:, None], SCORES[rule]
    table = belief * score(belief.T, 1, tilt) + (1 - belief) * score(1 - belief.T, 0, tilt)

    def mean(by_belief):
        def after(efforts):
            q, total = efforts[:, None], 0.0
            for x, weight in [(0, 1 - chance), (1, chance)]:
                odds = logit(chance) + q * (x - 0.5) + q**0.5 * NOISE
                total = total + weight * np.interp(odds, ODDS, by_belief) @ softmax(-(NOISE**2) / 2)
            return total

        return after

    effort = world.log_uniform(0.5, 10)
    contract = Contract(
        world, effort, mean(table.diagonal()), mean(table.max(1)), EFFORTS, truthful
    )
    return contract.known({"name": EventScore, **contract.terms(), "rule": rule, "tilt": tilt})
