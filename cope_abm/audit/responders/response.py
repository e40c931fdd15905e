"""An answer to a contract: whether to accept it, what effort to exert, and how to report."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Any, Protocol

from torch import Tensor

from cope_abm.market import Game
from cope_abm.market.posterior_nodes import Reporter
from cope_abm.mechanisms import Contracts


class DeviationSet(Flag):
    """The decisions in which an agent may depart from truthful play."""

    NOTHING = 0
    BID = auto()
    PARTICIPATION = auto()
    EFFORT = auto()
    REPORT = auto()
    ALL = BID | PARTICIPATION | EFFORT | REPORT

    def left_by(self, game: Game) -> "DeviationSet":
        """Those of these decisions that `game` leaves to an agent."""
        left = self
        for name, decision in DECISIONS.items():
            if not game.is_free(name):
                left &= ~decision
        return left


DECISIONS = {
    "bid": DeviationSet.BID,
    "participation": DeviationSet.PARTICIPATION,
    "effort": DeviationSet.EFFORT,
    "report": DeviationSet.REPORT,
}


@dataclass(frozen=True)
class Offers:
    """The agent's own bids [n, 1], and the contracts that they won."""

    bids: Tensor
    contracts: Contracts

    def __getitem__(self, rows: Any) -> "Offers":
        return Offers(self.bids[rows], self.contracts[rows])


@dataclass(frozen=True)
class Response:
    """Tensors [n, 1]. Without a `reporter`, the report is the Bayes estimate."""

    accept: Tensor
    effort: Tensor
    reporter: Reporter | None = None


Respond = Callable[[Tensor, Offers], Response]
"""(types, offers) -> response. Those are all that an agent knows, so nobody can peek."""


class Responder(Protocol):
    """A way to find best responses."""

    @property
    def misreports(self) -> bool:
        """Whether a best response ever reports anything but the Bayes estimate."""

    @property
    def highest_effort(self) -> float | None:
        """The most that it tries, or None if it integrates nothing numerically."""

    @property
    def largest_error_bound(self) -> float:
        """Over all contracts."""

    def error_bound(self, offers: Offers) -> Tensor:
        """How far the payoff [n, 1] may be off, where that is unusually far. `best` deducts it."""

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        """The best response of `types` [n, 1] to their `offers`, and the money [n, 1] it expects.

        Only those of the `deviations` that the game leaves free may depart from truthful play.
        """
