"""The base class of everyone who sells predictions: a Mesa agent, and a strategy."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import TypeLaw
from cope_abm.economy.labels import label_at
from cope_abm.errors import require
from cope_abm.market.crowd import Crowd
from cope_abm.market.game import Game
from cope_abm.market.guard import call, checked, checked_chances, checked_reports, elements
from cope_abm.market.mesa_base import MesaAgent, MesaBase
from cope_abm.market.overriding import inherits
from cope_abm.market.payoff import Payoff
from cope_abm.market.policy import PolicyFactory
from cope_abm.market.round import Round
from cope_abm.market.strategy import Reporter, Response, Role, Strategy, Truthful, View
from cope_abm.market.utility import Utility
from cope_abm.mechanisms import Contracts

BATCH_DECISIONS = ("batch_effort", "batch_report")
DECIDING = ("bid", "accept", "effort", "report", "report_chances", *BATCH_DECISIONS)


@dataclass(frozen=True)
class Group:
    """`count` agents of one kind. If `shared`, they all play one strategy."""

    name: str
    """Its label in tables and figures."""
    kind: "type[Bidder]"
    count: int
    types: TypeLaw
    """The law of its agents' types."""
    parameters: Mapping[str, Any] = field(default_factory=dict)
    risk_aversion: float = 0.0
    shared: bool = True
    policies: Mapping[str, PolicyFactory] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)
    """The scenario's keys under `training`."""
    bundled: bool = False  # whether `kind` is one of the project's own agents


class Bidder(MesaAgent, Strategy):
    """An agent that plays truthfully until a subclass overrides a decision.

    The four decisions `bid`, `accept`, `effort` and `report` are functions of their arguments
    alone. They get tensors of one shape and return that shape. The last axis runs over the
    agent's names, of which an ordinary agent has one, and the other axes are parallel markets.
    """

    people = 1
    """How many of the scenario's agents this one stands for, as a ring does."""
    names = 1
    """How many bids it submits."""
    pools = False
    """Whether each name reports from all of the agent's observations."""
    in_unison = False
    """Whether a stress test lets every agent play this at once."""
    learns = False
    """Whether training should call `learn`."""
    patience = 1
    """How many times the scenario's training steps it takes."""
    settled = False
    """Whether it needs no more training. An attempt ends early once all learners say so."""

    def __init__(self, model: MesaBase, group: Group) -> None:
        super().__init__(model)
        self.group = group
        """The group that it belongs to."""
        self.game: Game = model.game
        """The rules."""
        self.signal = self.game.economy.signal
        """The true signal."""
        self.leader: Bidder = self
        """The agent whose strategy this one plays."""
        self.person = self.seat = 0  # its first columns among people and among bids
        if "report" in self.game.enforced:  # an honest report rests on one's own observation
            self.pools = False

    # The decisions.

    def bid(self, types: Tensor) -> Tensor:
        """The bid of each of `types`, within the announced range."""
        return self.game.truthful_bids(types)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        """True where it takes the contract."""
        return torch.ones_like(types, dtype=torch.bool)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        """The effort that it exerts, which is at least 0."""
        return contracts.effort

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        """The report after `observation`.

        Without effort, that is the prior mean, or on labels a random one.
        """
        chances = self.label_chances(types, contracts, effort, observation)
        if chances is None:
            return self.signal.estimate(effort, observation)
        return label_at(chances, torch.rand_like(observation))

    def report_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor | None:
        """Write this in place of `report` to pick labels at random: their chances [..., L]."""
        return None

    def batch_effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        """Write this in place of `effort` to spread it unevenly: efforts [..., questions]."""
        effort = self._decide("effort", types.shape, types, contracts, low=0)
        return effort[..., None].expand(*types.shape, self.game.questions)

    def batch_report(
        self, types: Tensor, contracts: Contracts, efforts: Tensor, observations: Tensor
    ) -> Tensor:
        """Write this in place of `report` to look at the whole batch before answering any of it.

        `efforts`, `observations` and the reports have a further last axis, for the questions.
        """
        effort, seen = efforts.movedim(-1, 0), observations.movedim(-1, 0)
        known = types.expand_as(seen), contracts.map(lambda term: term.expand_as(seen))
        return self._reports("report", *known, effort, seen).movedim(0, -1)

    # Stress tests and training.

    def stress_variants(self) -> list[dict[str, Any]]:
        """Sets of parameters that a stress test tries in turn, to keep the one that gains most."""
        return []

    def prepare(self) -> None:
        """Build whatever the strategy needs. It is called once, under the scenario's seed."""

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        """One step of training, `progress` of the way from 0 to 1."""

    def state(self) -> dict[str, Tensor]:
        """All that training has changed, for a checkpoint."""
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take back what `state` gave."""

    # The Mesa agent.

    @property
    def label(self) -> str:
        """The name of its strategy: the group's, with a number unless the group shares one."""
        return self.group.name if self.group.shared else f"{self.group.name}-{self.person}"

    @property
    def mean_payoff(self) -> float:
        """Over the markets of the last step and for all its names, for Mesa's agent reporters."""
        return float(self.utilities.sum(-1).mean())

    def take_note(self, played: Round) -> None:
        """Keep its own columns of a round, for Mesa's agent reporters."""
        own = slice(self.seat, self.seat + self.names)
        self.types, self.bids = played.types[:, own], played.bids[:, own]
        self.accepted, self.efforts = played.accepted[:, own], played.efforts[:, own]
        self.reports, self.utilities = played.reports[:, own], played.utilities[:, own]

    @cached_property
    def rivals(self) -> Crowd:
        """Everyone else in its model."""
        counts = [(one, n - (one is self.leader)) for one, n in self.model.crowd.members]
        return Crowd(self.game, [(one, count) for one, count in counts if count])

    @cached_property
    def payoff(self) -> Payoff:
        """What a play of its own kind earns in its seat."""
        return Payoff.all_for(self, self.rivals, alike=True)[0]

    # The strategy: its decisions as the rules bind them, and each result checked.

    @property
    def role(self) -> Role:
        utility = Utility(self.group.risk_aversion, one_purse=self.people < self.names)
        return Role(self.group.types, utility, self.people, self.names, self.pools)

    @property
    def treats_questions_alike(self) -> bool:
        return all(inherits(self, name, Bidder) for name in BATCH_DECISIONS)

    @property
    def reports_honestly(self) -> bool:
        """Whether every report is known to be the honest one for its own observation."""
        methods = ("report", "report_chances", "batch_report")
        honest = not self.pools and all(inherits(self, name, Bidder) for name in methods)
        return honest or not self.game.is_free("report")

    def placed_bids(self, types: Tensor) -> Tensor:
        if not self.game.is_free("bid"):
            return Truthful(self.game, self.role).placed_bids(types)
        law = self.game.bid_range
        return self._decide("bid", types.shape, types, low=law.low, high=law.high)

    def response_to(self, view: View) -> Response:
        return Response(self.acceptance(view), self.exerted_efforts(view), self.reporter(view))

    def acceptance(self, view: View) -> Tensor:
        if not self.game.is_free("participation"):
            return view.contracts.hired
        accept = self._decide("accept", view.types.shape, view.types, view.contracts)
        return (accept > 0) & view.contracts.hired

    def exerted_efforts(self, view: View) -> Tensor:
        shape, known = view.types.shape, (view.types, view.contracts)
        if not self.game.is_free("effort"):
            return view.contracts.effort[..., None]
        if self.treats_questions_alike:
            return self._decide("effort", shape, *known, low=0)[..., None]
        return self._decide("batch_effort", (*shape, self.game.questions), *known, low=0)

    def reporter(self, view: View) -> Reporter | None:
        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            evidence = self.game.pooled(efforts, seen) if self.pools else (efforts, seen)
            efforts, seen = (values.expand_as(seen) for values in evidence)
            known = view.map(lambda values: values.expand(seen.shape[:-1]))
            if self.treats_questions_alike:
                return Bidder.batch_report(self, known.types, known.contracts, efforts, seen)
            return self._reports("batch_report", known.types, known.contracts, efforts, seen)

        return None if self.reports_honestly else report

    def label_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, seen: Tensor
    ) -> Tensor | None:
        """What `report_chances` gives, checked."""
        if (chances := self.report_chances(types, contracts, effort, seen)) is None:
            return None
        what = f"the result of {type(self).__name__}.report_chances"
        require(self.signal.label_count, f"{what} must be None, since reports here are not labels")
        return checked_chances(chances, what, seen, self.signal.label_count)

    def _reports(
        self, method: str, types: Tensor, contracts: Contracts, effort: Tensor, seen: Tensor
    ) -> Tensor:
        reports = self._decide(method, seen.shape, types, contracts, effort, seen)
        describe = elements(seen.shape, effort=effort, observation=seen)
        what = f"the result of {type(self).__name__}.{method}"
        return checked_reports(reports, self.signal.report_space, what, describe)

    def _decide(
        self,
        method: str,
        shape: tuple[int, ...],
        types: Tensor,
        *known: Contracts | Tensor,
        low: float | None = None,
        high: float | None = None,
    ) -> Tensor:
        result = call(self.leader, method, types.clone(), *known)
        shown = types if len(shape) == types.ndim else types[..., None]
        what = f"the result of {type(self).__name__}.{method}"
        describe = elements(torch.Size(shape), type=shown)
        return checked(result, what, shape, describe, low, high)
