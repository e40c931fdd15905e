"""An answer to a contract: whether to accept it, what effort to exert, and how to report."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Flag, auto
from typing import Protocol

from torch import Tensor

from cope_abm.market.payoff import Reporter
from cope_abm.mechanisms import Contracts


class Free(Flag):
    """The decisions in which an agent may depart from truthful play."""

    NOTHING = 0
    BID = auto()
    PARTICIPATION = auto()
    EFFORT = auto()
    REPORT = auto()
    ALL = BID | PARTICIPATION | EFFORT | REPORT


@dataclass(frozen=True)
class Response:
    """Tensors [n, 1]. Without a `reporter`, the report is the Bayes estimate."""

    accept: Tensor
    effort: Tensor
    reporter: Reporter | None = None


Respond = Callable[[Tensor, Contracts], Response]
"""(types, contracts) -> response. Those are all that an agent knows, so nobody can peek."""


class Responder(Protocol):
    """A way to find best responses."""

    @property
    def misreports(self) -> bool:
        """Whether a best response ever reports anything but the Bayes estimate."""

    def doubt(self, contracts: Contracts) -> Tensor:
        """How far its payoff may be off where that is unusually far. `best` deducts this."""

    def best(self, types: Tensor, contracts: Contracts, free: Free) -> tuple[Response, Tensor]:
        """The best response to contracts [n, 1], and the payoff that the search expects of it."""
