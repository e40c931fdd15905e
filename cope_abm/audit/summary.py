"""What an audit tells its user: the fields of audit.json, and of `audit --json`."""

import math
from dataclasses import asdict, dataclass, field, fields
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator

Verdict = Literal["manipulable", "no-gain-found", "inconclusive"]
Measured = Annotated[float, BeforeValidator(lambda value: math.nan if value is None else value)]
"""A number that may be missing. JSON stores that as null, and it is read back as NaN."""


@dataclass(frozen=True)
class Regret:
    """The gain from the best deviation found, in money: its mean and its maximum over types."""

    mean: Measured
    mean_se: Measured
    max: Measured
    max_se: Measured


@dataclass(frozen=True)
class Gain:
    """The mean gain from departing in one decision alone, and whether that is confirmed."""

    gain: Measured
    se: Measured
    breaks: bool


@dataclass(frozen=True)
class Deviation:
    """What one type does to gain. Efforts are means over the contracts that it accepts."""

    group: str
    type: Measured
    gain: Measured
    gain_se: Measured
    bid: float | None
    effort: float | None
    requested_effort: float | None
    declined: Measured
    description: str


@dataclass(frozen=True)
class Stability:
    """By what factor a round of best responses multiplies a small deviation from truthful play.

    `stable` is None if the multiplier lies too near 1 to tell. `direction` names the deviation
    that grows most, unless the best response ignores the others' play.
    """

    multiplier: Measured
    se: Measured
    stable: bool | None
    direction: str | None
    explanation: str

    def __str__(self) -> str:
        return self.explanation


@dataclass(frozen=True, kw_only=True)
class AuditSummary:
    """A search gives a lower bound on regret, so no verdict says that truthfulness is proved.

    The defaults stand for what an earlier release did not store.
    """

    verdict: Verdict
    """It is "manipulable", "no-gain-found" or "inconclusive"."""
    regret: Regret
    """Its `mean` and `max` over types, with the standard errors `mean_se` and `max_se`."""
    tolerance: float | None = None
    """The mean regret that counts as none."""
    stake: float | None = None
    """An agent's mean cost plus its absolute profit in truthful play."""
    wage: float | None = None
    """The costliest type's profit in truthful play. The tolerance leaves it out of the stake."""
    payoff: float | None = None
    """An agent's mean payoff in the play that was audited."""
    best_deviation: Deviation | None = None
    """What the type that gains most does, with a `description` in words."""
    upper_bound: float | None = None
    """On labels, where the search covers all that an agent can do: a bound on the mean regret."""
    best_map: str | None = None
    """On labels: what the type that gains most does best to report, in words."""
    promises: dict[str, Gain] = field(default_factory=dict)
    """If play is manipulable: each decision's `gain` alone, its `se`, and whether it `breaks`."""
    strict: bool | None = None
    """False if a clearly different bid changes an agent's contracts and costs it nothing."""
    ties: str | None = None
    """Such bids in words, unless the verdict is `manipulable`, which says more."""
    stability: Stability | None = None
    """The `multiplier` with its `se`, `stable` and `direction`, unless play is manipulable."""
    evaluator: str = ""
    """What computed the payoffs, in words."""
    search_failed: bool = False
    """Whether the deviation that the search chose loses on fresh markets."""
    searched: str = field(default="", repr=False)
    """What the search tried, in words."""
    explanation: str = field(default="", repr=False)
    """The evidence for the verdict, and all that limits it."""

    def to_dict(self) -> dict[str, Any]:
        own = {member.name: getattr(self, member.name) for member in fields(AuditSummary)}
        return asdict(AuditSummary(**own))

    def row(self) -> dict[str, Any]:
        """Its columns in a table of many audits."""
        regret = {f"regret_{name}": value for name, value in vars(self.regret).items()}
        return {"verdict": self.verdict, **regret}
