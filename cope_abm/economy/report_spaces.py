"""Which reports a signal allows, and the scale on which they are moved and compared.

A number moves by addition. A probability moves in log-odds, so that no step leaves [0, 1]. Labels
have no scale: the audit and the learners go through them one by one.
"""

from typing import TYPE_CHECKING, Literal

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor

if TYPE_CHECKING:
    from cope_abm.economy.signals import Signal

ReportKind = Literal["number", "probability", "label"]
CERTAIN = 1e-15  # float64 cannot hold a probability much nearer to 1, so log-odds end here


class ReportSpace:
    """The reports that a signal allows: here any number. Every method is elementwise."""

    width_name = "posterior sd"
    straight_share = 1.0
    """The share of a `width` over which a smooth payoff is close to a parabola."""
    error_power = 2
    """The errors of many reports are summed up by this power mean."""

    def __init__(self, signal: "Signal") -> None:
        self.signal = signal

    def __str__(self) -> str:
        return "a number"

    def forbids(self, reports: Tensor) -> Tensor | None:
        """Which of these finite `reports` are not allowed. None if all are, whatever they be."""
        return None

    @property
    def blind_reports(self) -> list[float]:
        """What an agent who does no work would do best to send."""
        return [self.signal.prior_report]

    # The scale.

    @property
    def centre(self) -> Tensor:
        return tensor(self.signal.mean)

    @property
    def unit(self) -> float:
        """How far reports typically lie from the `centre`: the prior's standard deviation."""
        return self.signal.sd

    def width(self, effort: Tensor) -> Tensor:
        """A telling step after `effort`: the posterior's standard deviation, in the mean square."""
        return self.signal.sd * (1 + effort / self.signal.prior_effort).rsqrt()

    def moved(self, reports: Tensor, steps: Tensor) -> Tensor:
        return reports + steps

    def gap(self, reports: Tensor, others: Tensor) -> Tensor:
        """The step that leads from `others` to `reports`."""
        return reports - others

    def at(self, scores: Tensor) -> Tensor:
        """The report that lies so many units from the centre. Every score gives an allowed one."""
        return self.moved(self.centre, self.unit * scores)

    def score(self, reports: Tensor) -> Tensor:
        """The inverse of `at`."""
        return self.gap(reports, self.centre) / self.unit

    # The distance from honesty.

    def error(self, reports: Tensor, honest: Tensor) -> Tensor:
        return (reports - honest).abs() / self.signal.sd

    @property
    def error_words(self) -> str:
        """A clause on the mean error, which takes the place of {}."""
        return f"reports are off the {self.signal.honest_name} by {{:.3g}} prior sd"

    # Made-up inputs, on which a mechanism is tried.

    def trial(self, u: Tensor) -> Tensor:
        """Plausible reports, which rise with the uniform numbers `u`."""
        return self.signal.prior(u)

    def telling_truths(self, reports: Tensor) -> list[Tensor]:
        """Truths that would change a payment that looks at them, for [markets, bidders, ·]."""
        return [reports[:, 0], reports[:, -1], reports[:, 0] - 3 * self.signal.sd]

    @property
    def hit_and_miss(self) -> tuple[float, float, float]:
        """A truth, a report that is right about it, and one that is clearly off."""
        return self.signal.mean, self.signal.mean, self.signal.mean + self.signal.sd


class Probabilities(ReportSpace):
    """The chance that the truth is 1 and not 0."""

    width_name = "in log-odds"
    straight_share = 1 / 3  # scores are skewed in log-odds

    def __str__(self) -> str:
        return "a probability, from 0 to 1"

    def forbids(self, reports: Tensor) -> Tensor:
        return (reports < 0) | (reports > 1)

    @property
    def unit(self) -> float:
        return 1.0

    def width(self, effort: Tensor) -> Tensor:
        return torch.ones_like(effort)

    def moved(self, reports: Tensor, steps: Tensor) -> Tensor:
        """A step of 0 leaves a report exactly as it is, so that equal reports stay equal."""
        moved = (reports.logit(CERTAIN) + steps).sigmoid().clamp(CERTAIN, 1 - CERTAIN)
        return moved.where(steps != 0, reports)

    def gap(self, reports: Tensor, others: Tensor) -> Tensor:
        return reports.logit(CERTAIN) - others.logit(CERTAIN)

    def trial(self, u: Tensor) -> Tensor:
        return u

    def telling_truths(self, reports: Tensor) -> list[Tensor]:
        return [torch.full_like(reports[:, 0], truth) for truth in (0, 1)]

    @property
    def hit_and_miss(self) -> tuple[float, float, float]:
        return 1.0, 0.99, 0.5  # short of certainty, where a log score may be undefined


class LabelSet(ReportSpace):
    """The whole numbers from 0 to L − 1, for a signal with L labels."""

    error_power = 1
    error_words = "{:.1%} of the reports differ from the label that was seen"

    def __str__(self) -> str:
        return f"a label, which is a whole number from 0 to {self.signal.label_count - 1}"

    def forbids(self, reports: Tensor) -> Tensor:
        return (reports < 0) | (reports >= self.signal.label_count) | (reports.frac() != 0)

    @property
    def blind_reports(self) -> list[float]:
        return [float(label) for label in range(self.signal.label_count)]

    def at(self, scores: Tensor) -> Tensor:
        """The label whose share of a standard normal law the score falls into."""
        return self.trial(torch.special.ndtr(scores))

    def error(self, reports: Tensor, honest: Tensor) -> Tensor:
        return (reports != honest).double()

    def trial(self, u: Tensor) -> Tensor:
        return (u * self.signal.label_count).floor().clamp(max=self.signal.label_count - 1)

    def telling_truths(self, reports: Tensor) -> list[Tensor]:
        return [torch.full_like(reports[:, 0], truth) for truth in range(self.signal.label_count)]


REPORT_SPACES: dict[str, type[ReportSpace]] = {
    "number": ReportSpace,
    "probability": Probabilities,
    "label": LabelSet,
}
