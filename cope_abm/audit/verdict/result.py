"""What an audit found."""

from dataclasses import asdict, dataclass, field, replace
from typing import Any, Literal

import pandas as pd

Verdict = Literal["manipulable", "no-gain-found", "inconclusive"]

# The chances for noise to bring a verdict: the mean, one type and a plain deviation, each at two
# sizes of sample under each of two budgets. They share the one level of `significance`.
CLAIMS = 3 * 2 * 2
_PROMISE_NAMES = {"bid": "the bid", "effort": "the effort", "report": "the report"}


@dataclass(frozen=True)
class Regret:
    """The gain from the best deviation found, over types, with standard errors."""

    mean: float
    mean_se: float
    max: float
    max_se: float


@dataclass(frozen=True)
class Gain:
    """The mean gain from departing in one decision alone, and whether that is confirmed."""

    gain: float
    se: float
    breaks: bool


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
class Stability:
    """By what factor a round of best responses multiplies a small deviation from truthful play.

    `stable` is None if the multiplier lies too near 1 to tell. `direction` names the deviation
    that grows most, unless the best response ignores the others' play.
    """

    multiplier: float
    se: float
    stable: bool | None
    direction: str | None

    def __str__(self) -> str:
        if self.direction is None:
            return "No instability is found: the best response hardly follows the others' play."
        state = {
            True: "No instability is found",
            False: "Truthful play is unstable",
            None: "The audit cannot tell whether truthful play is stable",
        }[self.stable]
        factor = f"{self.multiplier:.2f}" + (f" ± {self.se:.2f}" if self.se >= 0.005 else "")
        return f"{state}: a round of best responses multiplies by {factor} {self.direction}."

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"explanation": str(self)}


@dataclass(frozen=True)
class Searched:
    """The extent of a search. `highest_effort` is None where the best effort has a closed form."""

    types: int
    bids: int
    jumps: int
    verified: bool
    highest_effort: float | None
    markets: int
    blind_spots: bool  # whether the doubt about some contract exceeds what a type may gain

    def __str__(self) -> str:
        tried = [f"{self.bids} bids over the whole range, refined around the best"] * (
            self.bids > 0
        )
        tried.append("declining")
        if not self.verified and self.highest_effort is None:
            tried.append("every effort and report, by their closed form")
        elif not self.verified:
            tried.append(f"efforts from 0 to {self.highest_effort:,.3g}")
            tried.append("a report for each observation")
        text = f"For each of {self.types} types the search tried {listed(tried, ';')}."
        if self.jumps:
            places = "the one bid" if self.jumps == 1 else f"the {self.jumps} bids"
            text += f" It looked closer at {places} where contracts jump or bend."
        return f"{text} Its choice was measured on {self.markets:,} fresh markets."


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
    stake: float = 0.0
    """An agent's mean cost plus its absolute profit in truthful play."""
    wage: float = 0.0
    """The costliest type's profit in truthful play. The tolerance leaves it out of the stake."""
    margin: float = field(default=0.0, repr=False)
    """By how much the mean regret must pass a bound, at the audit's one error rate."""
    unconfirmed: float = field(default=0.0, repr=False)
    """A mean gain from small changes of the bid that noise neither confirms nor rules out."""
    evaluator: str = ""
    """What computed the payoffs, in words."""
    plain_deviations: int = field(default=0, repr=False)
    """How many were played in the Mesa model itself."""
    mispredicted: tuple[str, ...] = field(default=(), repr=False)
    """A sentence for each evaluator that predicted those plays wrongly."""
    trusted: bool = field(default=True, repr=False)
    """Whether any evaluator predicted them rightly."""
    stability: Stability | None = None
    """That of truthful play, unless it is manipulable anyway."""
    search_failed: bool = False
    """Whether the deviation that the search chose loses on fresh markets."""
    scope: Searched | None = field(default=None, repr=False)
    promises: dict[str, Gain] = field(default_factory=dict)
    """Where truthful play is manipulable, the gain from each decision alone."""
    strict: bool | None = None
    """False if a clearly different bid changes an agent's contracts and costs it nothing."""
    ties: str | None = None
    """Such bids in words, unless the verdict is `manipulable`, which says more."""
    found_by: str | None = None
    """What a deviator did that gained more than the search found, in words."""

    @property
    def searched(self) -> str:
        if self.scope is None:
            return ""
        return (
            f"{self.scope} Payoffs came from {self.evaluator}, which was checked on plain "
            f"deviations in the Mesa model ({self.plain_deviations} of them)."
        )

    @property
    def calls_for_a_finer_look(self) -> bool:
        """An `unconfirmed` gain has had its further samples already, and would not yield."""
        return self.verdict == "inconclusive" and self.unconfirmed <= self.tolerance

    @property
    def explanation(self) -> str:
        sentences = [self._verdict_in_words(), *self.mispredicted]
        if self.mispredicted and self.trusted:
            sentences.append(f"So the audit took {self.evaluator}.")
        if self.search_failed:
            sentences.insert(
                0 if self.verdict == "inconclusive" else 1,
                "The search failed: a play that it took for the best loses on fresh markets, so it "
                "may have missed a gain as well. Raise audit.effort for a finer search.",
            )
        if self.stability and self.stability.stable is not True:
            sentences.append(str(self.stability))
        return " ".join(filter(None, sentences))

    def beside(self, deviator: str, gain: float, se: float, margin: float) -> "AuditResult":
        """This result, given that a single `deviator`, in words, gains this much in the market.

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
            found_by=f"{deviator} gains {gain:.2g} ± {se:.1g}, more than the search found",
            promises={},
            ties=None,
            stability=None,
        )

    def to_dict(self) -> dict[str, Any]:
        return {
            "verdict": self.verdict,
            "regret": asdict(self.regret),
            "tolerance": self.tolerance,
            "stake": self.stake,
            "wage": self.wage,
            "payoff": self.payoff,
            "best_deviation": self.best_deviation and asdict(self.best_deviation),
            "promises": {name: asdict(gain) for name, gain in self.promises.items()},
            "strict": self.strict,
            "ties": self.ties,
            "stability": self.stability and self.stability.to_dict(),
            "evaluator": self.evaluator,
            "search_failed": self.search_failed,
            "searched": self.searched,
            "explanation": self.explanation,
            "warnings": list(self.warnings),
        }

    def _verdict_in_words(self) -> str:
        found = self.best_deviation and self.best_deviation.description
        mean = f"{self.regret.mean:.2g} ± {self.regret.mean_se:.1g}"
        if self.verdict == "manipulable":
            found = self.found_by or found or f"the types gain {mean} on average"
            text = f"A gain is confirmed on fresh markets: {found}."
            if self.regret.mean - self.margin <= self.tolerance:
                text += " The verdict rests on that type"
                few = self.regret.mean >= -self.margin
                text += ": too few types gain to move the mean." if few else "."
            return f"{text} {self._broken_promises()}".strip()
        if self.verdict == "no-gain-found":
            text = "The search found no gain above the tolerance. That is evidence, not a proof."
            if self.scope and self.scope.blind_spots:
                text += " A few contracts could be valued only roughly, and may hide a gain."
            return text
        if not self.trusted:
            return "The audit cannot judge, since it cannot predict what the market pays."
        if self.search_failed:
            return ""
        if self.unconfirmed > self.tolerance / 2:
            return (
                "The payment is too noisy to tell whether a small change of the bid gains. It may "
                f"gain about {self.unconfirmed:.1g} on average. Raise audit.effort to look closer."
            )
        return (
            "The gain is too noisy or too near the tolerance to tell: "
            f"{found or f'its mean is {mean}'}. Raise audit.effort for tighter error bars."
        )

    def _broken_promises(self) -> str:
        broken = [name for name, gain in self.promises.items() if gain.breaks]
        if not self.promises:
            return ""
        if not broken:
            return "No one decision gains alone: it takes several together."
        if broken == ["participation"]:
            return (
                "Only participation breaks: some agents do better to decline, which is no lie. "
                "Nobody gains by any other decision alone."
            )
        names = listed([_PROMISE_NAMES.get(name, name) for name in broken])
        return f"The promise breaks for {names}."


def listed(items: list[str], separator: str = ",") -> str:
    """Words as a list in a sentence."""
    if len(items) < 2:
        return "".join(items)
    last = " and " if separator == "," else f"{separator} and "
    return f"{separator} ".join(items[:-1]) + last + items[-1]
