"""A truth that is one of a few classes, and an agent who sees a label for it."""

from collections.abc import Sequence

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.economy.signals import RAREST, Signal
from cope_abm.errors import require

MOST_CLASSES = 32  # the audit and the learners hold a table of every label against every other
ROUNDING = 1e-6  # by which chances that a user typed may miss a sum of 1


class Labels(Signal):
    """The truth is one of L classes, numbered from 0, with the chances `prior`.

    At effort q an agent pays attention with the chance a = q/(1 + q). It then sees a label from the
    truth's row of `confusion`, and otherwise any label at random:

        P(sees s | truth x) = a·confusion[x, s] + (1 − a)/L.

    The honest report is the label seen, and a wrong label loses 1. Labels are float64 like all
    reports, so index with `.long()`. `mean` is the likeliest class.
    """

    report_kind = "label"
    honest_name = "label seen"
    efforts_add = False

    def __init__(
        self,
        prior: Sequence[float] = (0.5, 0.5),
        confusion: Sequence[Sequence[float]] | None = None,
    ) -> None:
        self.label_count = count = len(prior)
        require(
            2 <= count <= MOST_CLASSES, f"prior must have 2 to {MOST_CLASSES} classes, not {count}"
        )
        self.class_chances = _chances(prior, "prior")
        self.rarest = min(prior)
        require(self.rarest >= RAREST, f"prior must give every class at least {RAREST:g}")
        self.confusion = torch.eye(count, dtype=torch.float64)
        if confusion is not None:
            require(
                [len(row) for row in confusion] == [count] * count,
                f"confusion must have {count} rows of {count} chances, one for each class",
            )
            rows = [_chances(row, f"row {x} of confusion") for x, row in enumerate(confusion)]
            self.confusion = torch.stack(rows)
        super().__init__(int(self.class_chances.argmax()), sd=1.0, prior_effort=1.0)

    def attention(self, effort: Tensor) -> Tensor:
        return effort / (1 + effort)

    def seen_chances(self, effort: Tensor) -> Tensor:
        """P(sees s | truth x) as [..., x, s], for `effort` [...]."""
        return self._mixed(effort[..., None], self.confusion)

    def joint(self, effort: float) -> Tensor:
        """J [s, s′]: the joint law of the labels that two agents see after `effort`."""
        chances = self.seen_chances(tensor(effort))
        return chances.T @ (self.class_chances[:, None] * chances)

    def prior(self, u: Tensor) -> Tensor:
        return label_at(self.class_chances, u)

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        return label_at(self._mixed(effort, self.confusion[truth.long()]), u)

    def seen_after(self, effort: Tensor, observation: Tensor) -> Tensor:
        """Without effort an agent still sees a label, at random."""
        return observation

    def posterior(self, effort: Tensor, observation: Tensor, u: Tensor) -> Tensor:
        return label_at(self.posterior_chances(effort, observation), u)

    def posterior_chances(self, effort: Tensor, observation: Tensor) -> Tensor:
        """P(truth x | observation) as [..., x]."""
        weights = self.class_chances * self._likelihood(effort, observation)
        return weights / weights.sum(-1, keepdim=True)

    def estimate(self, effort: Tensor, observation: Tensor) -> Tensor:
        return observation + torch.zeros_like(effort)

    def combine(self, efforts: Tensor, reports: Tensor) -> Tensor:
        """The likeliest class, if the `reports` are the labels seen after `efforts`."""
        evidence = self._likelihood(efforts, reports).log().sum(-2)
        return (self.class_chances.log() + evidence).argmax(-1).double()

    def loss(self, truth: Tensor, report: Tensor) -> Tensor:
        return (truth != report).double()

    def risk(self, effort: Tensor) -> Tensor:
        """The chance that the label seen is wrong."""
        return 1 - self.seen_chances(effort).diagonal(dim1=-2, dim2=-1) @ self.class_chances

    @property
    def prior_risk(self) -> float:
        return 1 - float(self.class_chances.max())

    def observation_sd(self, effort: Tensor) -> Tensor:
        """A scale for the numbers of the labels, on which nothing but a network's input rests."""
        return torch.full_like(effort, self.label_count / 2)

    def _likelihood(self, effort: Tensor, seen: Tensor) -> Tensor:
        """P(`seen` | truth x) as [..., x]."""
        return self._mixed(effort, self.confusion.T[seen.long()])

    def _mixed(self, effort: Tensor, attentive: Tensor) -> Tensor:
        """Chances [..., L] after `effort` [...], from those of an `attentive` agent."""
        attention = self.attention(effort)[..., None]
        return attention * attentive + (1 - attention) / self.label_count


def labels_of(signal: Signal) -> Labels:
    if not isinstance(signal, Labels):
        raise TypeError("this game is not on labels")
    return signal


def label_at(chances: Tensor, u: Tensor) -> Tensor:
    """The quantile `u` [...] of a label with these `chances` [..., L]."""
    edges = chances[..., :-1].cumsum(-1).unbind(-1)
    return sum((u >= edge for edge in edges[1:]), (u >= edges[0]).double())


def _chances(values: Sequence[float], what: str) -> Tensor:
    chances = tensor(values)
    require((chances >= 0).all(), f"{what} must hold chances from 0 to 1, not {list(values)}")
    total = float(chances.sum())
    require(abs(total - 1) <= ROUNDING, f"{what} must sum to 1, but its sum is {total:.7g}")
    return chances / total
