"""All that an audit has found, before it is put into words."""

from dataclasses import dataclass, field, replace

import pandas as pd

from cope_abm.audit.summary import Deviation, Gain, Regret, Stability, Verdict

# The chances for noise to bring a verdict: the mean, one type and a plain deviation, each at two
# sizes of sample under each of two budgets. They share the one level of `significance`.
CLAIMS = 3 * 2 * 2


@dataclass(frozen=True)
class Scope:
    """The extent of a search, in counts."""

    types: int
    bids: int
    jumps: int
    markets: int
    questions: int
    whole_batches: bool  # whether it tried treating the questions unlike
    free: tuple[str, ...]  # the decisions that an agent makes
    enforced: tuple[str, ...]  # those that the scenario takes from it
    highest_effort: float | None  # None where the best effort has a closed form
    blind_spots: bool  # whether some contract's error bound exceeds what a type may gain


@dataclass(frozen=True)
class Findings:
    """The fields without a note here are those of `AuditSummary`."""

    verdict: Verdict
    regret: Regret
    tolerance: float
    stake: float
    wage: float
    payoff: float
    best_deviation: Deviation | None
    search_failed: bool
    by_type: pd.DataFrame
    """A row for each sampled type, as in regret.csv."""
    scope: Scope
    margin: float
    """By how much the mean regret must pass a bound, at the audit's one error rate."""
    unconfirmed: float
    """A mean gain from declining or from a slightly different bid, which is lost in noise."""
    upper_bound: float | None = None
    best_map: str | None = None
    evaluator: str = ""
    plain_deviations: int = 0
    """How many were played in the Mesa model itself."""
    mispredicted: tuple[str, ...] = ()
    """A sentence for each evaluator that predicted those plays wrongly."""
    trusted: bool = True
    """Whether any evaluator predicted them rightly."""
    found_by: str | None = None
    """The deviator who gained more than the search found, in words."""
    rules_set_aside: bool = False
    """Whether every agent of the scenario follows a fixed rule, and was made truthful here."""
    promises: dict[str, Gain] = field(default_factory=dict)
    strict: bool | None = None
    ties: str | None = None
    stability: Stability | None = None

    @property
    def calls_for_a_finer_look(self) -> bool:
        """An `unconfirmed` gain has had its further samples already, and would not yield."""
        return self.verdict == "inconclusive" and self.unconfirmed <= self.tolerance

    def beside(self, deviator: str, gain: float, se: float, margin: float) -> "Findings":
        """These findings, given that a single `deviator`, in words, gains this much in the market.

        A gain that passes the tolerance by its `margin` makes the verdict `manipulable`, whoever
        found it. If it is clearly more than the search found, it also becomes the mean regret,
        which is a lower bound.
        """
        known = self.regret.mean + self.margin if self.verdict == "manipulable" else 0.0
        if gain - margin <= max(self.tolerance, known):
            return self
        worst = max((self.regret.max, self.regret.max_se), (gain, se))
        return replace(
            self,
            verdict="manipulable",
            regret=Regret(gain, se, *worst),
            margin=margin,
            found_by=deviator,
            upper_bound=self.upper_bound if (self.upper_bound or 0) >= gain - margin else None,
            promises={},
            ties=None,
            stability=None,
        )
