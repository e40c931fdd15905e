"""An audit as users get it: its summary, its tables, and its description."""

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import pandas as pd

from cope_abm.audit.findings import Findings
from cope_abm.audit.summary import AuditSummary, Regret
from cope_abm.audit.words.verdict import clause, summarise
from cope_abm.output import figures, meanings, study_figures
from cope_abm.output.description import Description, Numbers, Picture, Prose, Row
from cope_abm.output.numerals import with_error
from cope_abm.output.page import Described

NOTICED = 0.01  # of the stake: a smaller wage is not shown
MAP_CAPTION = (
    "What each type gains by each bid, if it plays its best afterwards. Red is a gain over "
    "truthful play and blue a loss, each on a scale of its own."
)


@dataclass(frozen=True, kw_only=True)
class AuditResult(AuditSummary, Described):
    """An audit of truthful play, or of the play that a run ended in."""

    by_type: pd.DataFrame = field(repr=False)
    """A row for each sampled type."""
    gains: pd.DataFrame | None = field(default=None, repr=False)
    """The map of gains, with the columns type, bid and gain, if it was computed."""
    warnings: tuple[str, ...] = ()
    """What to know before trusting the result, as sentences."""
    learned: bool = field(default=False, repr=False)
    found_by: str | None = None
    """In a stress test, the deviator that gained more than the search found."""

    @classmethod
    def of(cls, found: Findings, **more: Any) -> "AuditResult":
        return cls(**vars(summarise(found)), by_type=found.by_type, found_by=found.found_by, **more)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return super().to_dict() | {"warnings": list(self.warnings)}

    def _describe(self) -> Description:
        play = "learned play" if self.learned else "truthful play"
        regret = partial(figures.regret, self.by_type, self.regret.mean, self.tolerance or 0.0)
        return Description(
            title="Audit",
            verdict=f"The verdict is {self.verdict}: {clause(self, play)}.",
            blocks=[
                Numbers(f"The audit of {play}", audit_rows(self), meanings.STANDARD_ERRORS),
                Prose("", [self.explanation, tie_words(self), self.searched]),
                Picture("regret", regret, meanings.REGRET_CAPTION),
                *gain_map_picture(self),
            ],
            details=[Prose("", [meanings.TRUTHFUL_PLAY])],
            warnings=self.warnings,
            command="cope-abm audit scenario.toml --out again",
        )


def audit_rows(audit: AuditSummary) -> list[Row]:
    """An audit's figures, without those that it does not have."""
    rows: list[Row] = [("Verdict", audit.verdict, meanings.VERDICT)]
    rows += regret_rows(audit.regret, audit.tolerance)
    if audit.upper_bound is not None:
        rows.append(("Upper bound", audit.upper_bound, meanings.UPPER_BOUND))
    if audit.best_map:
        rows.append(("Best map", audit.best_map, meanings.BEST_MAP))
    wage = audit.wage if (audit.wage or 0) > NOTICED * (audit.stake or 0) else None
    for name, value, meaning in [
        ("Stake", audit.stake, "An agent's mean cost plus the size of its profit."),
        ("Wage", wage, "What even the costliest type earns. The tolerance leaves it out."),
        ("Payoff", audit.payoff, "What an agent earns in this play, less its cost, on average."),
        ("Strict", audit.strict, "No if a clearly different bid changes contracts at no cost."),
    ]:
        if value is not None:
            rows.append((name, value, meaning))
    if stability := audit.stability:
        stable = {True: "yes", False: "no", None: "cannot tell"}[stability.stable]
        stable += f" (multiplier {stability.multiplier:.2f})"
        rows.append(("Stable", stable, meanings.MULTIPLIER))
    for name, alone in audit.promises.items():
        gain = with_error(alone.gain, alone.se) if alone.se else "none found"
        gain += ", confirmed" if alone.breaks else ""
        rows.append((f"Gain from {name} alone", gain, meanings.CONSTRAINTS[name]))
    return rows


def regret_rows(regret: Regret, tolerance: float | None) -> list[Row]:
    """A regret of exactly 0 is no measurement: the search chose to leave the play as it is."""
    mean, worst = (
        "0 (no better play found)" if value == error == 0 else with_error(value, error)
        for value, error in [(regret.mean, regret.mean_se), (regret.max, regret.max_se)]
    )
    return [
        ("Mean regret", mean, meanings.REGRET),
        ("Max regret", worst, "The same for the type that gained most in the search."),
        ("Tolerance", tolerance, "A mean regret below this counts as none."),
    ]


def tie_words(audit: AuditSummary) -> str:
    return f"The truthful bid is not strictly best. {audit.ties}" if audit.ties else ""


def gain_map_picture(audit: AuditResult) -> list[Picture]:
    if audit.gains is None:
        return []
    takes_bids = bool(audit.by_type["bid"].notna().any())
    caption = (
        MAP_CAPTION if takes_bids else "With no choice of bid, the map of gains is a single line."
    )
    return [Picture("gain_map", partial(study_figures.gain_map, audit.gains, takes_bids), caption)]
