"""An economy in standard units, and the search for the best deviation in it.

In standard units the prior has mean 0 and variance 1, and the highest type is 1. The effort e costs
type t the amount t·eᵖ/p and leaves the mean squared error h(e) = 1/(1 + e). The Bayes estimate m
then has the variance w(e) = 1 − h(e). All of this holds for Poisson counts too.

The derivations write b for the bid, Q for the requested effort, K for the penalty, r for the report
and x for the truth. Only mechanisms and a scenario's keys are in the scenario's own units.
"""

import numpy as np
from known_regret.world import Known
from scipy import stats
from scipy.interpolate import CubicSpline

TYPES = 200
EFFORTS = np.append(0, np.geomspace(1e-3, 40, 3000))  # among which a deviator chooses
RATIOS = np.geomspace(1e-3, 1e4, 3000)  # of stake to type, for which that choice is tabulated


def risk(effort):
    return 1 / (1 + effort)


def on_efforts(score):
    """A smooth but costly function of effort on `EFFORTS`, by interpolation."""
    knots = np.linspace(0, np.log1p(EFFORTS[-1]), 80)
    return CubicSpline(knots, [score(e) for e in np.expm1(knots)])(np.log1p(EFFORTS))


def count_chances(shape, effort):
    """The counts that a gamma rate gives at this exposure, and their negative binomial chances."""
    law = stats.nbinom(shape, risk(effort))
    counts = np.arange(int(law.mean() + 25 * law.std()) + 10)
    return counts, law.pmf(counts)


class Setting:
    """Types lie on [low, 1]. `money` is the scenario's money for one standard unit."""

    def __init__(self, agents, exponent, law, low, money, signal, aversion=0.0, decline_fee=0.0):
        self.agents, self.exponent, self.law_name, self.low = agents, exponent, law, low
        self.money, self.signal = money, signal
        self.aversion, self.decline_fee = aversion, decline_fee
        if signal["name"] == "poisson":
            self.sd, self.effort_unit = signal["shape"] ** 0.5 / signal["rate"], signal["rate"]
        else:
            self.sd, self.effort_unit = signal["variance"] ** 0.5, 1 / signal["variance"]
        self.type_unit = money / self.effort_unit**exponent
        self.law = type_law(law, low, 1.0)[0]
        self.types = self.quantiles(TYPES)
        self.bids = np.union1d(self.types, np.linspace(low, 1, TYPES + 1))
        self.own = np.searchsorted(self.bids, self.types)  # each type's truthful bid

    def work(self, effort):
        return effort**self.exponent / self.exponent

    def quantiles(self, count):
        """Equally likely types."""
        return self.law.ppf((np.arange(count) + 0.5) / count)

    def rivals(self, markets=4096):
        """The others' types [markets, agents − 1], from Sobol points."""
        return self.law.ppf(stats.qmc.Sobol(self.agents - 1, rng=1).random(markets))

    def strata(self, values, count=64):
        """Equally likely values that stand for a sample."""
        return np.sort(values).reshape(count, -1).mean(1)

    def prices(self, cdf):
        """A price between each two bids, and the chance [bids, prices] of winning at it.

        A bid wins at any price above it. `cdf` is the price's distribution function at the bids.
        """
        prices = (self.bids[1:] + self.bids[:-1]) / 2
        return prices, np.diff(cdf) * (self.bids[:, None] < prices)

    def best_effort(self, score=None):
        """The function of a stake and a type t that gives maxₑ [stake·score(e) − t·eᵖ/p].

        `score` holds values on `EFFORTS`, and is −h(e) by default.
        """
        score, work = -risk(EFFORTS) if score is None else score, self.work(EFFORTS)
        choices = np.array([np.argmax(ratio * score - work) for ratio in RATIOS])
        between = np.sqrt(RATIOS[1:] * RATIOS[:-1])

        def value(stake, t):
            choice = choices[np.searchsorted(between, stake / t)]
            return stake * score[choice] - t * work[choice]

        return value

    def worth(self, payoffs, chances):
        """The certainty equivalent over the last axis. Any chance that is left over pays 0."""
        if not self.aversion:
            return (chances * payoffs).sum(-1)
        return -np.log1p((chances * np.expm1(-self.aversion * payoffs)).sum(-1)) / self.aversion

    def best(self, payoffs, chances=1.0):
        """What each type gets from its best bid, if it declines wherever that is better.

        `payoffs(t)` is the most that type t can make of each contract. Its shape is [bids], or
        [bids, states] if a contract reveals one of several states, which have the `chances`.
        """
        best = []
        for t in self.types:
            table = np.maximum(payoffs(t), -self.decline_fee)
            best.append(self.worth(table[:, None] if table.ndim == 1 else table, chances).max())
        return np.array(best)

    def known(self, mechanism, costs, truthful, best, profits=None, **keys):
        """The record. Under risk aversion, give the mean `profits` beside the two equivalents."""
        named = {1: "linear", 2: "quadratic"}
        settings = {
            "agents": self.agents,
            "mechanism": mechanism,
            "cost": named.get(self.exponent, {"name": "power", "exponent": self.exponent}),
            "types": type_law(self.law_name, self.low * self.type_unit, self.type_unit)[1],
            "signal": self.signal,
            "risk_aversion": self.aversion / self.money,
            "decline_fee": self.decline_fee * self.money,
        }
        profits = truthful if profits is None else profits
        regrets = (best - truthful).clip(min=0)  # the grid of efforts may just miss the truth
        money = (self.money * values for values in (costs, profits, regrets))
        return Known(settings | keys, self.types * self.type_unit, *money)


def gaussian(mean, sd, **keys):
    return {"name": "gaussian", "mean": mean, "variance": sd**2, **keys}


def poisson(shape, rate):
    return {"name": "poisson", "shape": shape, "rate": rate}


def type_law(name, low, high):
    """A law of a fixed shape on this range, for SciPy and as a scenario's keys."""
    width, ends = high - low, {"name": name, "low": low, "high": high}
    if name == "uniform":
        return stats.uniform(low, width), ends
    if name == "beta":
        return stats.beta(2, 3, low, width), ends | {"a": 2.0, "b": 3.0}
    if name == "normal":
        mean, sd = low + width / 2, width / 4
        return stats.truncnorm(-2, 2, mean, sd), ends | {"mean": mean, "sd": sd}
    if name == "exponential":
        return stats.truncexpon(2, low, width / 2), ends | {"rate": 2 / width}
    edges, weights = np.linspace(low, high, 4), [5.0, 2.0, 3.0]
    keys = {"name": "histogram", "edges": edges.tolist(), "weights": weights}
    return stats.rv_histogram((weights, edges), density=False), keys
