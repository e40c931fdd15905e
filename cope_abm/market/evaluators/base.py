"""The interface of an evaluator."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.market.game import Game
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.overriding import inherits
from cope_abm.market.round import Round
from cope_abm.mechanisms import Mechanism

ROUNDING = 1e-9  # relative; two ways to one payment may differ by this much
CERTAIN = tensor(1.0)


@dataclass(frozen=True)
class Observed:
    """What an agent may have `seen` [O, ..., n, names, questions] after its `efforts`."""

    efforts: Tensor
    seen: Tensor
    weights: Tensor = CERTAIN  # [O, ..., n, names] or less
    x: Tensor | None = None  # [O, n, 1, questions], if it was drawn before the observations
    together: tuple[Tensor, Tensor] | None = None  # the two, once, if the names have pooled them

    def __getitem__(self, rows: slice) -> "Observed":
        """Some of the n situations of an agent with one name."""
        weights = self.weights if self.weights.shape[1] == 1 else self.weights[:, rows]
        x = None if self.x is None else self.x[:, rows]
        return Observed(self.efforts[rows], self.seen[:, rows], weights, x)


@dataclass(frozen=True)
class Outlook:
    """What may follow those observations. Every report that is tried meets the same cases."""

    pay: Callable[[Tensor], Tensor]
    """Reports -> payments [cases, O, ..., n, names]."""
    chances: Tensor = CERTAIN
    """Of the cases. They add up to 1."""


@dataclass(frozen=True)
class Evaluator(ABC):
    """A way to the payments that may follow a report, in batches of so many `questions`."""

    game: Game
    questions: int
    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether a formula gives the mean payment, without nodes. That cannot value a risk."""
    needs_others: ClassVar[bool] = False
    """Whether it plays out the rivals."""

    @abstractmethod
    def applies(self) -> bool:
        """Whether the mechanism is written in the form that this evaluator assumes."""

    @abstractmethod
    def agrees(self, played: Round) -> bool:
        """Whether what it assumes held in a round that was really played."""

    @abstractmethod
    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        """What may follow each observation."""

    @property
    def noisy(self) -> bool:
        """Whether more than one truth is sampled: a batch, the others' play, or lots."""
        return False

    @property
    def gauss_nodes(self) -> int:
        """How many of Gauss's nodes integrate over the observation. 0 if there may be steps."""
        return 0

    @property
    def honest_is_best(self) -> bool:
        """Whether no report can beat the honest one, so that none need be searched for."""
        return False


def pays_by_score(game: Game) -> bool:
    """Whether the payment, before any floor, is the default: π + S − K·loss."""
    return inherits(game.mechanism, "payment", Mechanism) and game.paid_by == "payment"


def same_payments(played: Round, paid: Tensor, due: Tensor) -> bool:
    paid, due = paid[played.accepted], due[played.accepted]
    size = played.contracts.bonus[played.accepted].abs() + paid.abs()
    return bool(((paid - due).abs() <= ROUNDING * size).all())
