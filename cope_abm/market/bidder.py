"""The base class of everyone who sells predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import mesa
import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import TypeLaw
from cope_abm.market.game import Game
from cope_abm.market.guard import call, checked, elements
from cope_abm.market.overriding import inherits
from cope_abm.market.payoff import Payoff
from cope_abm.market.policy import PolicyFactory
from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.market.model import Market


@dataclass(frozen=True)
class Group:
    """`count` agents of one kind. If `shared`, they all play one strategy."""

    name: str
    kind: "type[Bidder]"
    count: int
    types: TypeLaw
    parameters: Mapping[str, Any] = field(default_factory=dict)
    risk_aversion: float = 0.0
    shared: bool = True
    policies: Mapping[str, PolicyFactory] = field(default_factory=dict)
    training: Mapping[str, Any] = field(default_factory=dict)  # the scenario's `training` keys
    bundled: bool = False  # whether `kind` is one of the project's own agents


class Bidder(mesa.Agent):
    """An agent that plays truthfully until a subclass overrides a decision.

    The four decisions `bid`, `accept`, `effort` and `report` are functions of their arguments
    alone. They get tensors of one shape and return that shape. The last axis runs over the
    agent's names, of which an ordinary agent has one, and the other axes are parallel markets.
    """

    people = 1
    """How many of the scenario's agents this one stands for."""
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
    """Whether its own evidence says that more training would change nothing, so it may stop."""

    model: "Market"

    def __init__(self, model: "Market", group: Group) -> None:
        super().__init__(model)
        self.group = group
        self.game: Game = model.game
        self.signal = self.game.economy.signal
        self.leader: Bidder = self
        """The agent whose strategy this one plays."""
        self.person = self.seat = 0  # its first columns among people and among bids
        if "report" in self.game.enforced:  # an honest report rests on one's own observation
            self.pools = False

    def bid(self, types: Tensor) -> Tensor:
        return self.game.truthful_bids(types)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return torch.ones_like(types, dtype=torch.bool)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return contracts.effort

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        """Without effort there is nothing to see, and `observation` is the prior mean."""
        return self.signal.estimate(effort, observation)

    def prepare(self) -> None:
        """Build whatever the strategy needs. Called once, on leaders, when the market is set."""

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        """One step of training, `progress` of the way from 0 to 1."""

    def state(self) -> dict[str, Tensor]:
        """All that training has changed, for a checkpoint."""
        return {}

    def restore(self, state: dict[str, Tensor]) -> None:
        """Take back what `state` gave."""

    @property
    def label(self) -> str:
        """The name of its strategy: the group's, with a number unless the group shares one."""
        return self.group.name if self.group.shared else f"{self.group.name}-{self.person}"

    @cached_property
    def payoff(self) -> Payoff:
        """How it values a play, by the fastest evaluator that can serve it."""
        aversion = self.group.risk_aversion
        fastest = self.game.evaluators_for(aversion)[0]
        return Payoff(fastest, aversion, one_purse=self.people < self.names, pools=self.pools)

    @property
    def reports_honestly(self) -> bool:
        """Whether every report is known to be the Bayes estimate from its own observation."""
        own_rule = self.game.is_free("report") and not inherits(self, "report", Bidder)
        return not (self.pools or own_rule)

    @property
    def reports_smoothly(self) -> bool:
        """Whether its report is known to vary smoothly with one continuous observation."""
        return False

    @property
    def mean_payoff(self) -> float:
        """Over the markets of the last step and for all its names, for Mesa's agent reporters."""
        return float(self.utilities.sum(-1).mean())

    def types_at(self, quantiles: Tensor) -> Tensor:
        """Types [..., names] for quantiles [..., people]."""
        return self.group.types.ppf(quantiles).expand(*quantiles.shape[:-1], self.names)

    def evidence(self, efforts: Tensor, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The effort and the observation that each name reports from."""
        if not self.pools:
            return efforts, observations
        total, pooled = self.game.pooled(efforts, observations)
        return total.expand_as(efforts), pooled.expand_as(efforts)

    # The decisions as the rules bind them. The market and the audit call only these.

    def placed_bids(self, types: Tensor) -> Tensor:
        law = self.game.bid_range
        if not self.game.mechanism.takes_bids:
            return torch.full_like(types, (law.low + law.high) / 2)
        if not self.game.is_free("bid"):
            return self.game.truthful_bids(types)
        return self._decide("bid", types, low=law.low, high=law.high)

    def acceptance(self, types: Tensor, contracts: Contracts) -> Tensor:
        if not self.game.is_free("participation"):
            return contracts.hired
        return (self._decide("accept", types, contracts) > 0) & contracts.hired

    def exerted_effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        if not self.game.is_free("effort"):
            return contracts.effort
        return self._decide("effort", types, contracts, low=0)

    def sent_report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        if not self.game.is_free("report"):
            return self.signal.estimate(effort, observation)
        types, contracts = types.expand_as(effort), contracts.map(lambda t: t.expand_as(effort))
        return self._decide("report", types, contracts, effort, observation)

    def _decide(
        self,
        method: str,
        types: Tensor,
        *known: Contracts | Tensor,
        low: float | None = None,
        high: float | None = None,
    ) -> Tensor:
        result = call(self.leader, method, types.clone(), *known)
        what = f"the result of {type(self).__name__}.{method}"
        return checked(result, what, types.shape, elements(types.shape, type=types), low, high)

    # Its part in a round, one row a market.

    def submit_bids(self, quantiles: Tensor) -> None:
        self.types = self.types_at(quantiles[:, self.person : self.person + self.people])
        self.bids = self.placed_bids(self.types)

    def answer_contracts(self, contracts: Contracts) -> None:
        self.contracts = contracts[:, self.seat : self.seat + self.names].map(Tensor.contiguous)
        self.accepted = self.acceptance(self.types, self.contracts)

    def work(self, x: Tensor, noise: Tensor) -> None:
        """One effort serves all questions. `x` and `noise` have them on their first axis."""
        self.efforts = self.exerted_effort(self.types, self.contracts) * self.accepted
        own = noise[..., self.person : self.person + self.people]
        self.batch_observations = self.game.observe(x[..., None], self.efforts, own)
        self.observations = self.batch_observations[0]  # as `reports`, of the first question

    def submit_reports(self) -> None:
        known = (self.evidence(self.efforts, seen) for seen in self.batch_observations)
        reports = [self.sent_report(self.types, self.contracts, *one) for one in known]
        self.batch_reports = torch.where(self.accepted, torch.stack(reports), self.signal.mean)
        self.reports = self.batch_reports[0]

    def collect_payments(self, payments: Tensor) -> None:
        self.costs = self.game.economy.cost(self.efforts, self.types)
        paid = payments[:, self.seat : self.seat + self.names]
        self.utilities = self.payoff.utility(paid - self.costs)
