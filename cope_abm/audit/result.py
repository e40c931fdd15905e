"""What an audit found."""

import math
from dataclasses import asdict, dataclass, field
from typing import Any, Literal

import pandas as pd

Verdict = Literal["manipulable", "no-gain-found", "inconclusive"]


@dataclass(frozen=True)
class Regret:
    """The gain from the best deviation found, over types, with standard errors."""

    mean: float
    mean_se: float
    max: float
    max_se: float


@dataclass(frozen=True)
class Deviation:
    """What one type does to gain. Efforts are means over the contracts that it accepts."""

    group: str
    type: float
    gain: float
    gain_se: float
    bid: float | None
    effort: float | None
    requested_effort: float | None
    declined: float
    description: str


@dataclass(frozen=True)
class AuditResult:
    """A search gives a lower bound on regret, so no verdict says that truthfulness is proved."""

    verdict: Verdict
    regret: Regret
    tolerance: float
    payoff: float
    best_deviation: Deviation | None
    by_type: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...] = ()

    @property
    def explanation(self) -> str:
        found = self.best_deviation.description if self.best_deviation else "no one type stands out"
        if self.verdict == "manipulable":
            return f"A gain is confirmed on fresh markets: {found}."
        if self.verdict == "inconclusive":
            return (
                f"The gain is too near the tolerance to tell: {found}. "
                "Raise audit.effort for tighter error bars."
            )
        return "The search found no gain above the tolerance. That is evidence, not a proof."

    def to_dict(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "regret": asdict(self.regret),
            "tolerance": self.tolerance,
            "payoff": self.payoff,
            "best_deviation": self.best_deviation and asdict(self.best_deviation),
            "explanation": self.explanation,
            "warnings": list(self.warnings),
        }


def describe(row: pd.Series, span: float) -> Deviation:
    """One audited type in words; `span` is the width of the bid range."""
    digits = max(0, 2 - math.floor(math.log10(span)))
    while 0 < row["type"] < 10**-digits:
        digits += 1
    works, acts = row["declined"] < 0.999 and pd.notna(row["effort"]), []
    move = row["best_bid"] - row["bid"]
    if abs(move) > 10**-digits:
        acts.append(f"bidding {row['best_bid']:.{digits}f} instead of {row['bid']:.{digits}f}")
    elif abs(move) > 0 and row["gain_at_own_bid"] < 0.9 * row["expected_regret"]:
        acts.append(f"bidding {abs(move):.1g} {'more' if move > 0 else 'less'}")
    if row["declined"] > 0.005:
        acts.append(f"declining {row['declined']:.0%} of its contracts")
    exact = math.isclose(row["effort"], row["requested_effort"], rel_tol=1e-3)
    if works and not (exact and acts):
        asked = "as" if exact else f"where {row['requested_effort']:.3g} was"
        acts.append(f"exerting {row['effort']:.3g} {asked} requested")
    if works and abs(row["report_offset"]) > 0.05:
        acts.append(f"shifting its report by {row['report_offset']:+.2f} posterior sd")
    if works and abs(row["report_slope"]) > 0.05:
        acts.append(
            f"scaling its report's distance from the prior by {1 + row['report_slope']:.2f}"
        )
    how = ", ".join(acts[:-1]) + " and " + acts[-1] if acts[1:] else "".join(acts) or "staying out"
    return Deviation(
        group=row["group"],
        type=float(row["type"]),
        gain=float(row["regret"]),
        gain_se=float(row["regret_se"]),
        bid=float(row["best_bid"]) if pd.notna(row["best_bid"]) else None,
        effort=float(row["effort"]) if works else None,
        requested_effort=float(row["requested_effort"]) if works else None,
        declined=float(row["declined"]),
        description=f"a type of {row['type']:.{digits}f} gains {row['regret']:.2g} by {how}",
    )
