"""What a deviation was measured to gain, and the verdict that follows from that."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cope_abm.audit.findings import CLAIMS
from cope_abm.audit.proposers.labels import Bound
from cope_abm.audit.stakes import ONE_TYPE
from cope_abm.audit.summary import Verdict
from cope_abm.economy.significance import critical_t


@dataclass(frozen=True)
class Gains:
    """`table` has a row for each type. `se` and `tolerance` are those of the mean over types.

    A bound is passed if it lies outside mean ± t·se. Student's t is taken at the one significance
    level, divided among all the comparisons that could bring the same claim (Bonferroni).
    """

    table: pd.DataFrame
    se: float
    tolerance: float
    samples: int  # independent ones, whose spread gives the errors
    agents: int  # how many are audited together, each of whom could bring a false claim
    markets: int = 0  # that were played for a type
    bound: Bound | None = None  # how far the deviation may fall short of the best one

    @property
    def mean(self) -> float:
        return float(self.table["weight"] @ self.table["regret"])

    @property
    def unconfirmed(self) -> float:
        """A mean gain that the search could neither confirm nor rule out, and did not pursue."""
        return float(self.table["weight"] @ self.table["unconfirmed"])

    @property
    def margin(self) -> float:
        """By how much the mean must pass a bound."""
        return critical_t(self.samples, CLAIMS * self.agents) * self.se

    @property
    def upper_bound(self) -> float | None:
        """On the mean regret of any deviation, at the audit's level of confidence."""
        return None if self.bound is None else max(self.mean + self.margin + self.bound.slack, 0.0)

    @property
    def t_per_type(self) -> float:
        """Standard errors by which one type must pass a bound. Any of many could by chance."""
        return critical_t(self.samples, CLAIMS * self.agents * len(self.table))

    @property
    def gainers(self) -> pd.DataFrame:
        """The types whose gain is confirmed.

        One type's samples can miss a rare loss altogether, which `unseen` allows for.
        """
        margins = self.t_per_type * self.table[["regret_se", "unseen"]].max(axis=1)
        return self.table[self.table["regret"] - margins > self.table["tolerance"]]

    @property
    def failed(self) -> bool:
        """Whether what the search took for the best play loses. It could then miss a gain too."""
        margins = self.t_per_type * self.table["regret_se"]
        loses = self.table["regret"] + margins < -self.table["tolerance"]
        return bool(loses.any() or self.mean + self.margin < -self.tolerance)

    @property
    def verdict(self) -> Verdict:
        """`manipulable` if the mean or one type is confirmed to exceed its tolerance.

        `no-gain-found` if the mean is confirmed to lie below it, no type exceeds its own, a
        binding `bound` leaves no more room than one type may gain, and the search has not failed.
        Otherwise `inconclusive`.
        """
        if self.mean - self.margin > self.tolerance or len(self.gainers):
            return "manipulable"
        within = -self.tolerance <= self.mean <= self.tolerance - self.margin - self.unconfirmed
        if self.bound and self.bound.binding and self.bound.slack > ONE_TYPE * self.tolerance:
            within = False
        if within and (self.table["regret"] <= self.table["tolerance"]).all() and not self.failed:
            return "no-gain-found"
        return "inconclusive"

    @staticmethod
    def pooled(found: Sequence["Gains"], shares: np.ndarray, labels: Sequence[str]) -> "Gains":
        """The gains of several agents, each of whom stands for a share of the crowd."""
        tables = [
            one.table.assign(weight=one.table["weight"] * share)
            for one, share in zip(found, shares, strict=True)
        ]
        slacks = [one.bound.slack for one in found if one.bound]
        return Gains(
            table=pd.concat(tables, keys=labels, names=["group"])
            .reset_index("group")
            .reset_index(drop=True),
            se=float(np.linalg.norm(shares * [one.se for one in found])),
            tolerance=float(shares @ [one.tolerance for one in found]),
            samples=min(one.samples for one in found),
            agents=1,
            bound=Bound(float(shares @ slacks), binding=False)
            if len(slacks) == len(found)
            else None,
        )
