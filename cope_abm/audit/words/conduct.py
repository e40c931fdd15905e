"""The one way to say what a deviator does.

The audit's search, its plain deviations and the deviators of a stress test each fill in a
`Conduct`. Its words complete "an agent that …".
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from cope_abm.audit.words.phrases import BY_BATCH, amount, listed
from cope_abm.economy.report_spaces import Probabilities

MOSTLY = 0.8  # of a report's distance from the estimate: an offset this large is the whole story
MANY_TIMES = 10  # from here on an effort is a multiple of the request, not a percentage of it
CERTAINTY = 10  # log-odds: reports that lie so far off on average have gone to the very ends
MOST_NAMED = 4  # questions, after which a sentence only counts them
TRIFLE = 0.005  # a smaller share of the requested effort would be rounded to 0%


@dataclass(frozen=True)
class Conduct:
    """How a play differs from truthful play. The defaults are truthful."""

    acts: Sequence[str] = ()
    """What comes first and is in words already, such as a `false_bid`."""
    declined: float = 0.0
    """The share of its contracts that it declines."""
    effort: float = 1.0
    """The effort that it exerts, over the requested one."""
    report_slope: float = 1.0
    """How many times as far from the prior mean as its Bayes estimate its report lies."""
    report_offset: float = 0.0
    """The mean of report − estimate, in the `unit`."""
    report_distance: float = 0.0
    """The root mean square of the same."""
    unit: str = "posterior sd"
    label_map: str = ""
    """On labels, what it reports, in words. That takes the place of the figures above."""
    spread: str = ""
    """How it shares out its effort among the questions, if unevenly."""
    by_batch: bool = False
    """Whether a number that it reports depends on the question's place or on the others."""

    def words(self, least_share: float = 0.0, least_distance: float = 0.0) -> str:
        """Its acts as a list, or nothing if there are none. Smaller changes go unmentioned."""
        if self.declined >= 1 - least_share:
            return listed([*self.acts, "declines every contract"])
        acts = list(self.acts)
        if self.declined > least_share:
            acts.append(f"declines {self.declined:.0%} of its contracts")
        if abs(self.effort - 1) > least_share:
            acts.append(self._effort())
        if self.spread:
            acts.append(self.spread)
        if self.label_map:
            acts.append(self.label_map)
        elif self.by_batch:
            acts.append(
                f"moves its reports by about {self.report_distance:.2g} {self.unit}, {BY_BATCH}"
            )
        elif self.report_distance > least_distance:
            acts.append(self._report(max(least_share, least_distance)))
        return listed(acts)

    def _effort(self) -> str:
        if self.effort < TRIFLE:
            return "does next to no work" if self.effort else "does no work"
        if self.effort >= MANY_TIMES:
            return f"exerts {self.effort:,.0f} times the requested effort"
        return f"exerts {self.effort:.0%} of the requested effort"

    def _report(self, least_slope: float) -> str:
        if self.unit == Probabilities.width_name and self.report_distance > CERTAINTY:
            return "reports probabilities of 0 or 1"
        if abs(self.report_offset) > MOSTLY * self.report_distance:
            return f"shifts its report by {self.report_offset:+.2f} {self.unit}"
        if abs(self.report_slope) <= least_slope:
            return "reports nothing of what it saw"
        if abs(self.report_slope - 1) > least_slope:
            return (
                f"reports {self.report_slope:.2f} times as far from the prior mean as it believes"
            )
        return f"misreports by about {self.report_distance:.2g} {self.unit}"


def spread_in_words(efforts: np.ndarray) -> str:
    """For the efforts [questions] of a batch. Nothing if they are even."""
    worked = np.flatnonzero(efforts > TRIFLE * efforts.max())
    if len(worked) in (0, len(efforts)):
        uneven = efforts.min() < (1 - TRIFLE) * efforts.max()
        return (
            f"spreads its effort unevenly, from {efforts.min():.2g} to {efforts.max():.2g}"
            * bool(uneven)
        )
    if len(worked) > MOST_NAMED:
        return f"works on only {len(worked)} of the {len(efforts)} questions"
    names = listed([str(number + 1) for number in worked])
    return f"works only on question{'s' * (len(worked) > 1)} {names} of {len(efforts)}"


def false_bid(bid: float, true_type: float, span: float) -> str:
    """A bid that differs from the type. `span` is the width of the range of bids."""
    verb = "overbids" if bid > true_type else "underbids"
    shown, truth = amount(bid, span), amount(true_type, span)
    if shown == truth:
        return f"{verb} by {abs(bid - true_type):.1g}"
    return f"{verb} ({shown} in place of {truth})"
