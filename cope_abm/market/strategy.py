"""What an agent knows, and what it decides.

A strategy bids knowing its type. Then it sees its contract, and its response says whether it
accepts, what effort it puts into each question, and how it will report once it has seen them all.
It is given nothing else, so nobody can peek.

Tensors are [..., names], or [..., names, questions] for the work. An ordinary agent has one name.
An axis of questions may have length 1, for a value that is the same on all of them.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cope_abm.economy import Signal, TypeLaw
from cope_abm.market.game import Game
from cope_abm.market.utility import Utility
from cope_abm.mechanisms import Contracts

Reporter = Callable[[Tensor, Tensor], Tensor]
"""(efforts, observations) -> reports, for a whole batch. Further axes may stand in front."""


@dataclass(frozen=True)
class Role:
    """Who plays a strategy: so many `people` with types from one `law`, under so many `names`."""

    law: TypeLaw
    utility: Utility
    people: int = 1
    names: int = 1
    pools: bool = False  # whether its names share what they see

    def types_at(self, quantiles: Tensor) -> Tensor:
        """Types [..., names] for quantiles [..., people]."""
        return self.law.ppf(quantiles).expand(*quantiles.shape[:-1], self.names)


@dataclass(frozen=True)
class View:
    """What an agent knows once the contracts are out."""

    types: Tensor
    bids: Tensor
    contracts: Contracts

    def map(self, function: Callable[[Tensor], Tensor]) -> "View":
        return View(function(self.types), function(self.bids), self.contracts.map(function))

    def __getitem__(self, index: Any) -> "View":
        return self.map(lambda values: values[index])


@dataclass(frozen=True)
class Response:
    """The answer to a contract. Without a `reporter`, each report is the honest one."""

    accept: Tensor
    efforts: Tensor
    reporter: Reporter | None = None

    def reports(self, signal: Signal, efforts: Tensor, observations: Tensor) -> Tensor:
        return (self.reporter or signal.estimate)(efforts, observations)


class Strategy(ABC):
    """The four decisions. Those that the game does not leave free must be the truthful ones."""

    game: Game

    @property
    @abstractmethod
    def role(self) -> Role:
        """Who plays it."""

    @property
    def treats_questions_alike(self) -> bool:
        """Whether all get one effort, and a report depends on its own observation alone."""
        return True

    @abstractmethod
    def placed_bids(self, types: Tensor) -> Tensor:
        """The bid of each of `types`."""

    @abstractmethod
    def response_to(self, view: View) -> Response:
        """What it does about each contract."""


class Truthful(Strategy):
    """Bids its type, accepts, exerts the requested effort and reports honestly."""

    def __init__(self, game: Game, role: Role) -> None:
        self.game, self._role = game, role

    @property
    def role(self) -> Role:
        return self._role

    def placed_bids(self, types: Tensor) -> Tensor:
        if self.game.mechanism.takes_bids:
            return self.game.truthful_bids(types)
        return self.game.bid_range.at(torch.full_like(types, 0.5))  # which nobody reads

    def response_to(self, view: View) -> Response:
        return Response(view.contracts.hired, view.contracts.effort[..., None])


class Changed(Truthful):
    """Plays as `base` does, and then passes some decisions through a function."""

    def __init__(
        self,
        base: Strategy,
        *,
        bid: Callable[[Tensor], Tensor] = lambda bids: bids,
        accept: Callable[[Tensor], Tensor] = lambda accept: accept,
        effort: Callable[[Tensor], Tensor] = lambda efforts: efforts,
        report: Callable[[Tensor, Tensor], Tensor] | None = None,
    ) -> None:
        """`report` takes the efforts and the reports that `base` would send."""
        super().__init__(base.game, base.role)
        self.base = base
        self.bid = bid
        self.accept = accept
        self.effort = effort
        self.report = report

    @property
    def treats_questions_alike(self) -> bool:
        return self.base.treats_questions_alike

    def placed_bids(self, types: Tensor) -> Tensor:
        return self.bid(self.base.placed_bids(types))

    def response_to(self, view: View) -> Response:
        response, change = self.base.response_to(view), self.report

        def reporter(efforts: Tensor, seen: Tensor) -> Tensor:
            reports = response.reports(self.game.economy.signal, efforts, seen)
            return change(efforts, reports) if change else reports

        changed = reporter if change else response.reporter
        return Response(self.accept(response.accept), self.effort(response.efforts), changed)
