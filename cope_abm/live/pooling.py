"""Answers as observations of the game: pooled by question, and how far they scatter."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from cope_abm.economy import Gaussian, Signal
from cope_abm.economy.numerics import tensor
from cope_abm.live.scale import Scale
from cope_abm.market.uniform import uniform
from cope_abm.runtime.generators import stream

RARE = 2e-3  # the most that honest work may trip any one test of a whole job
FEWEST_ANSWERS = 4  # of one worker, for anything to be said about it
EXCESS = 1.5  # times the expected variance, to count: in a large crowd a harmless excess is rare
REPLAYS, REPLAYED_ANSWERS = 2000, 200_000  # at most, to see how far honest counts scatter
_PER_ANSWER = ("index", "question", "seat", "effort", "seen", "sent")


@dataclass(frozen=True)
class Answers:
    """`truths` has one for each question, or NaN. The other arrays have an entry for each answer.

    `sent` is what the worker wrote, at this `index` of its table, and `seen` is the observation y
    behind that, made with the `effort` Q. Observations and truths stand on the game's scale.
    """

    signal: Signal
    scale: Scale
    truths: np.ndarray
    index: np.ndarray
    question: np.ndarray
    seat: np.ndarray
    effort: np.ndarray
    seen: np.ndarray
    sent: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Answers":
        return replace(self, **{name: getattr(self, name)[rows] for name in _PER_ANSWER})

    @property
    def unit_noise(self) -> float:
        """The variance of an observation at effort 1. Under the Gaussian signal it is 1."""
        return self.signal.sd**2 * self.signal.prior_effort

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """For each question, the sum of its answers' `values`, or their number."""
        return np.bincount(self.question, values, len(self.truths))

    def each(self, statistic: str, values: np.ndarray) -> np.ndarray:
        """For each question, a statistic of pandas such as "median"."""
        found = pd.Series(values).groupby(self.question).agg(statistic)
        return np.array(found.reindex(range(len(self.truths))), float)

    def pooled(self) -> tuple[np.ndarray, np.ndarray]:
        """Each question's total effort ΣQ, and the mean observation ȳ with the weights Q."""
        total, mean = self.sums(self.effort) + 0.0, self.signal.mean
        return total, mean + self.sums(self.effort * (self.seen - mean)) / np.where(total, total, 1)

    def scatter(self) -> np.ndarray:
        """Each question's ΣQ·(y − ȳ)², in units that make it χ² under the Gaussian signal."""
        gaps = self.seen - self.pooled()[1][self.question]
        return self.sums(self.effort * gaps**2) / self.unit_noise

    def surprise(self, effort: np.ndarray, seen: np.ndarray) -> np.ndarray:
        """How many of their standard deviations such observations lie from the prior mean."""
        return np.abs(seen - self.signal.mean) / self.signal.observation_sd(tensor(effort)).numpy()

    def excess(self) -> tuple[float | None, int]:
        """The variance over what the efforts allow, unless chance explains it; and its degrees."""
        (total, pooled), found = self.pooled(), self.scatter().sum()
        degrees = len(self.seen) - np.count_nonzero(total)
        limit = max(EXCESS * degrees, stats.chi2.isf(RARE, degrees)) if degrees else np.inf
        if found > limit and not isinstance(self.signal, Gaussian):  # small counts are far from χ²
            rng, times = stream(0, "spread"), min(REPLAYS, 1 + REPLAYED_ANSWERS // len(self.seen))
            x = self.signal.posterior(
                tensor(total), tensor(pooled), uniform(rng, times, len(total))
            )
            x = x[:, self.question.tolist()]
            again = self.signal.observe(x, tensor(self.effort).expand_as(x), uniform(rng, *x.shape))
            scatters = [replace(self, seen=seen).scatter().sum() for seen in again.numpy()]
            limit = np.nan_to_num(np.quantile(scatters, 1 - RARE))
        return (float(found / degrees) if found > limit else None), int(degrees)
