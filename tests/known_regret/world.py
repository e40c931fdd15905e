"""A random economy, and the record of what is known about a mechanism in it.

All calculations are in standard units: the prior is N(0, 1), effort e leaves the variance
1/(1 + e), and it costs type t the amount t·eᵖ/p. Only the scenario's keys are in the world's units.
"""

from dataclasses import dataclass

import numpy as np
from scipy import stats

MEAN_TOLERANCE = 1e-4  # the audit's default, as a share of the stake
TYPE_TOLERANCE = 1e-3  # for one type, as a share of the larger of its own stake and the mean stake
# No case lies between these multiples of the tolerances, where either verdict could be defended.
FAR_BELOW, MEAN_ABOVE, TYPE_ABOVE = 0.1, 5, 3
THINNEST_SLIVER = 0.002  # the least share of the types that gain in a manipulable case


class World:
    """Random units, cost, number of agents and shape of the type law. A family may change them."""

    def __init__(self, rng):
        self.rng = rng
        self.agents = self.pick(2, 3, 4, 5, 5, 8, 19)
        self.exponent = self.pick(1.0, 1.0, 1.0, 2.0, 2.0, 2.0, 1.5, 3.0)
        self.money = self.log_uniform(1e-4, 1e4)
        self.sd = self.log_uniform(0.03, 30)
        self.mean = self.sd * self.pick(0, 3, 3, 100) * rng.normal()
        self.effort_unit = self.sd**-2
        self.signal = {"name": "gaussian", "mean": self.mean, "variance": self.sd**2}
        self.law = self.pick("uniform", "uniform", "beta", "normal", "exponential")
        self._shape = self.uniform(0, 1), self.uniform(0, 1)
        self.low, self.high = self.pick(0.0, self.uniform(0.05, 0.6)), 1.0

    def pick(self, *options):
        return options[self.rng.integers(len(options))]

    def uniform(self, low, high):
        return float(self.rng.uniform(low, high))

    def log_uniform(self, low, high):
        return float(np.exp(self.rng.uniform(np.log(low), np.log(high))))

    def flaw(self):
        """A factor by which a designer misses the right value: from 4% to twofold, either way."""
        return (1 + self.log_uniform(0.04, 1)) ** self.pick(-1, 1)

    def count_events(self):
        """Observe Poisson counts instead. In standard units the squared error stays the same."""
        shape = self.uniform(2, 8)
        rate = shape**0.5 / self.sd
        self.mean, self.effort_unit = shape / rate, rate
        self.signal = {"name": "poisson", "shape": shape, "rate": rate}

    def work(self, effort):
        """eᵖ/p: what the effort costs type 1."""
        return effort**self.exponent / self.exponent

    @property
    def type_unit(self):
        return self.money / self.effort_unit**self.exponent

    def cdf(self, types):
        return self._law(self.low, self.high)[0].cdf(types)

    def ppf(self, quantiles):
        return self._law(self.low, self.high)[0].ppf(quantiles)

    def types(self, count):
        """Types that each stand for an equal share of the agents."""
        return self.ppf((np.arange(count) + 0.5) / count)

    def known(self, mechanism, types, costs, truthful, best, **keys):
        """The record for `types`, from their costs and their truthful and best payoffs."""
        settings = {
            "agents": self.agents,
            "mechanism": mechanism,
            "cost": {1: "linear", 2: "quadratic"}.get(self.exponent)
            or {"name": "power", "exponent": self.exponent},
            "types": self._law(self.low * self.type_unit, self.high * self.type_unit)[1],
            "signal": self.signal,
        }
        money = self.money * np.array([costs, truthful, best - truthful])
        return Known(settings | keys, types * self.type_unit, *money)

    def _law(self, low, high):
        """The law on this range, for SciPy and as a scenario's keys."""
        (u, v), width = self._shape, high - low
        if self.law == "beta":
            keys = {"a": 1 + 3 * u, "b": 1 + 3 * v}
            law = stats.beta(keys["a"], keys["b"], low, width)
        elif self.law == "normal":
            mean, sd = low + width * (0.2 + 0.6 * u), width * (0.15 + 0.35 * v)
            keys = {"mean": mean, "sd": sd}
            law = stats.truncnorm((low - mean) / sd, (high - mean) / sd, mean, sd)
        elif self.law == "exponential":
            keys = {"rate": (0.5 + 3 * u) / width}
            law = stats.truncexpon(keys["rate"] * width, low, 1 / keys["rate"])
        else:
            keys, law = {}, stats.uniform(low, width)
        return law, {"name": self.law, "low": low, "high": high, **keys}


@dataclass(frozen=True)
class Known:
    """A scenario's keys, and expected values for equally likely types, in the scenario's units."""

    settings: dict
    types: np.ndarray
    costs: np.ndarray
    payoffs: np.ndarray
    regrets: np.ndarray

    @property
    def stakes(self):
        return self.costs + np.abs(self.payoffs)

    @property
    def mean_excess(self):
        """The mean regret as a multiple of its tolerance."""
        return self.regrets.mean() / (MEAN_TOLERANCE * self.stakes.mean())

    @property
    def type_excess(self):
        """The largest multiple of its own tolerance that any type gains."""
        allowed = TYPE_TOLERANCE * np.maximum(self.stakes, self.stakes.mean())
        return (self.regrets / allowed).max()

    @property
    def clearly_truthful(self):
        return max(self.mean_excess, self.type_excess) <= FAR_BELOW

    @property
    def clearly_manipulable(self):
        gainers = (self.regrets > 1e-9 * self.stakes.mean()).mean()
        above = self.mean_excess >= MEAN_ABOVE or self.type_excess >= TYPE_ABOVE
        return above and gainers >= THINNEST_SLIVER


@dataclass(frozen=True)
class Case:
    seed: int
    family: str
    truthful: bool
    known: Known

    @property
    def settings(self):
        """The keyword arguments of `Scenario`."""
        return {"seed": self.seed, **self.known.settings}

    @property
    def regret(self):
        """What the best deviation gains over truthful play, on average over the types."""
        return float(self.known.regrets.mean())

    @property
    def stake(self):
        """The mean over types of expected cost plus absolute expected profit in truthful play."""
        return float(self.known.stakes.mean())
