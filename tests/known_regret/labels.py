"""Rules on labels. What each map earns at each effort is found by enumeration.

A strategy matters only through its channel, the chance [truth, report] of each report given the
truth. The others report honestly after the requested effort. Where the pay does not add up, an
agent may also work on some of its questions only, and guess the rest.
"""

from functools import cache, partial
from itertools import combinations_with_replacement, product

import numpy as np
from scipy import special, stats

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

    def whole_batch(self, truthful, honest, best):
        """`best(worked, efforts)` is the best mean score for working on so many questions."""
        count = self.questions
        fewer = {worked / count: partial(best, worked) for worked in range(1, count)}
        return Contract(
            self.world, self.effort, honest, partial(best, count), EFFORTS, truthful, fewer
        )

    def by_hits(self, truthful, table, score):
        """For a `score(worked, p, p₀)` that rises with each answer's chance to hit under `table`.

        The answers hit independently, so the map with the best chance is best for each of them.
        """
        identity, count = np.eye(len(self.prior))[None], self.questions
        guess = self.mean(table, np.zeros(1), self.maps).max()

        def chance(efforts, maps):
            return self.mean(table, efforts, maps).max(0).clip(0, 1)

        return self.whole_batch(
            truthful,
            lambda efforts: score(count, chance(efforts, identity), guess),
            lambda worked, efforts: score(worked, chance(efforts, self.maps), guess),
        )

    def linear(self, truthful, table):
        """For the mean over the questions of `table` [truth, report]."""
        return Contract(
            self.world,
            self.effort,
            honest=lambda efforts: self.mean(table, efforts, np.eye(len(table))[None])[0],
            best=lambda efforts: self.mean(table, efforts, self.maps).max(0),
            efforts=EFFORTS,
            truthful=truthful,
        )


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
    beyond_chance, count = (crowd.theirs - crowd.margin) @ scores.T, crowd.questions

    def honest(efforts):
        return crowd.mean(beyond_chance, efforts, np.eye(len(delta))[None])[0]

    def best(worked, efforts):
        """A report earns its mean score on its own question, less that on the other ones."""
        found = []
        for joint in crowd.prior[:, None] * crowd.seen(efforts):
            chances = joint.sum(0)
            given = joint.T @ beyond_chance / chances[:, None]  # [seen, report]
            counts, weights = _counts(worked - 1, chances)
            own = (given - (counts @ given / (count - 1))[:, None]).max(2) @ chances
            counts, more = _counts(worked, chances)
            guessed = (-counts @ given / (count - 1)).max(1)
            found.append((worked * weights @ own + (count - worked) * more @ guessed) / count)
        return np.array(found)

    contract = crowd.whole_batch(truthful, honest, best)
    return _built_in("correlated-agreement", crowd, contract, table=table)


@cache
def _compositions(total, classes):
    draws = np.array([*combinations_with_replacement(range(classes), total)], dtype=int)
    counts = np.eye(classes)[draws].sum(1)
    return counts, special.gammaln(total + 1) - special.gammaln(counts + 1).sum(1)


def _counts(total, chances):
    """How often each label may be seen among so many, and the multinomial chance of that."""
    counts, log_ways = _compositions(total, len(chances))
    return counts, np.exp(log_ways + counts @ np.log(chances))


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

    def score(worked, chance, guess):
        lucky = np.arange(count - worked + 1)
        passes = stats.binom.sf(mark - 1 - lucky, worked, chance[:, None])
        return passes @ stats.binom.pmf(lucky, count - worked, guess)

    contract = crowd.by_hits(truthful, right, score)
    return contract.known({"name": PassMark, **contract.terms(), "mark": mark}, questions=count)


class SquaredAgreement(FixedContract):
    """For each other agent, the square of the share of the questions on which the two agree."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        shares = (reports[:, :, None] == reports[:, None]).double().mean(3)
        others = (shares**2 * accepted[:, None]).sum(2) - 1
        return contracts.fee + contracts.bonus * others / (reports.shape[1] - 1)


def squared_agreement(world, truthful):
    """Agreements are independent, so their count has the mean square (Σp)² + Σp(1 − p)."""
    crowd = Crowd(world, classes=(2, 3, 3))

    def score(worked, chance, guess):
        guessed = crowd.questions - worked
        variance = worked * chance * (1 - chance) + guessed * guess * (1 - guess)
        return ((worked * chance + guessed * guess) ** 2 + variance) / crowd.questions**2

    contract = crowd.by_hits(truthful, crowd.theirs, score)
    mechanism = {"name": SquaredAgreement, **contract.terms()}
    return contract.known(mechanism, questions=crowd.questions, verification=0.0)
