"""Rules on labels. What each map earns at each effort is found by enumeration.

A strategy matters only through its channel, the chance [truth, report] of each report given the
truth. The others report honestly after the requested effort.
"""

from itertools import product

import numpy as np
from scipy import stats

from known_regret.offers import Contract, FixedContract

EFFORTS = np.expm1(12 * np.linspace(0, 1, 601) ** 3)


class Crowd:
    """A random prior and confusion, a requested effort, and every map from seen to reported."""

    def __init__(self, world, classes=(2, 2, 3, 3, 4, 5)):
        rng, self.world, count = world.rng, world, world.pick(*classes)
        self.prior = rng.dirichlet(np.full(count, world.pick(2, 30)))
        slips = world.pick(0.0, 0.2, 0.6) * rng.dirichlet(np.ones(count), count)
        self.confusion = slips + np.diag(1 - slips.sum(1))
        self.effort, self.questions = world.log_uniform(0.5, 6), world.pick(2, 5, 12)
        self.maps = np.eye(count)[list(product(range(count), repeat=count))]
        self.theirs = self.seen(np.array([self.effort]))[0]
        self.joint = self.theirs.T @ np.diag(self.prior) @ self.theirs
        self.margin = self.joint.sum(0)
        world.agents, world.effort_unit = min(world.agents, 8), 1.0
        world.signal = {
            "name": "labels",
            "prior": self.prior.tolist(),
            "confusion": self.confusion.tolist(),
        }

    def seen(self, efforts):
        attention = (efforts / (1 + efforts))[:, None, None]
        return attention * self.confusion + (1 - attention) / len(self.prior)

    def mean(self, table, efforts, maps):
        """Of `table` [truth, report], for each map and effort."""
        return np.einsum(
            "x,exs,xr,msr->me", self.prior, self.seen(efforts), table, maps, optimize=True
        )

    def contract(self, truthful, score):
        """`score(efforts, maps)` gives the mean score [maps, efforts]."""
        honest = np.eye(len(self.prior))[None]
        return Contract(
            self.world,
            self.effort,
            honest=lambda efforts: score(efforts, honest)[0],
            best=lambda efforts: score(efforts, self.maps).max(0),
            efforts=EFFORTS,
            truthful=truthful,
        )

    def linear(self, truthful, table):
        return self.contract(truthful, lambda efforts, maps: self.mean(table, efforts, maps))


def _built_in(name, crowd, contract, verification=0.0, **keys):
    mechanism = {"name": name, **contract.terms(), **keys}
    return contract.known(mechanism, questions=crowd.questions, verification=verification)


def output_agreement(world, truthful):
    crowd = Crowd(world)
    contract = crowd.linear(truthful, crowd.theirs)
    terms = contract.terms()
    mechanism = {
        "name": "output-agreement",
        "effort": terms["effort"],
        "fee": terms["fee"] + terms["reward"],
        "penalty": terms["reward"],
    }
    return contract.known(mechanism, questions=crowd.questions, verification=0.0)


def peer_truth_serum(world, truthful):
    crowd = Crowd(world)
    return _built_in("peer-truth-serum", crowd, crowd.linear(truthful, crowd.theirs / crowd.margin))


def correlated_agreement(world, truthful):
    crowd, table = Crowd(world), world.pick("correlated", "diagonal")
    delta = crowd.joint - np.outer(crowd.margin, crowd.margin)
    scores = np.eye(len(delta)) if table == "diagonal" else 1.0 * (delta > 0)
    contract = crowd.linear(truthful, (crowd.theirs - crowd.margin) @ scores.T)
    return _built_in("correlated-agreement", crowd, contract, table=table)


def gold_questions(world, truthful):
    crowd = Crowd(world)
    contract = crowd.linear(truthful, np.eye(len(crowd.prior)))
    return _built_in("gold-questions", crowd, contract, verification=world.uniform(0.1, 1))


class PassMark(FixedContract):
    """The reward is for at least `mark` right labels, so it does not add up over the questions."""

    def __init__(self, economy, effort: float, fee: float, reward: float, mark: int):
        super().__init__(economy, effort, fee, reward)
        self.mark = mark

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        passes = (reports == truth[:, None]).sum(2) >= self.mark
        return contracts.fee + contracts.bonus * passes


def pass_mark(world, truthful):
    crowd = Crowd(world, classes=(2, 3, 3, 4))
    count, right = crowd.questions, np.eye(len(crowd.prior))
    mark = max(2, round(count * world.uniform(0.5, 0.8)))

    def score(efforts, maps):
        return stats.binom.sf(mark - 1, count, crowd.mean(right, efforts, maps).clip(0, 1))

    contract = crowd.contract(truthful, score)
    return contract.known({"name": PassMark, **contract.terms(), "mark": mark}, questions=count)


class SquaredAgreement(FixedContract):
    """For each other agent, the square of the share of the questions on which the two agree."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        shares = (reports[:, :, None] == reports[:, None]).double().mean(3)
        others = (shares**2 * accepted[:, None]).sum(2) - 1
        return contracts.fee + contracts.bonus * others / (reports.shape[1] - 1)


def squared_agreement(world, truthful):
    """The count of agreements is binomial, so the mean square of its share is p² + p(1 − p)/m."""
    crowd = Crowd(world, classes=(2, 3, 3))

    def score(efforts, maps):
        chance = crowd.mean(crowd.theirs, efforts, maps)
        return chance**2 + chance * (1 - chance) / crowd.questions

    contract = crowd.contract(truthful, score)
    mechanism = {"name": SquaredAgreement, **contract.terms()}
    return contract.known(mechanism, questions=crowd.questions, verification=0.0)
