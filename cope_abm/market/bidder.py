"""The base class of everyone who sells predictions."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cope_abm.economy import TypeLaw
from cope_abm.economy.labels import label_at
from cope_abm.economy.numerics import leading
from cope_abm.errors import require
from cope_abm.market.game import Game
from cope_abm.market.guard import call, checked, checked_chances, checked_reports, elements
from cope_abm.market.mesa_base import MesaAgent
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.payoff import Payoff
from cope_abm.market.policy import PolicyFactory
from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.market.model import Market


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


class Bidder(MesaAgent):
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

    model: "Market"

    def __init__(self, model: "Market", group: Group) -> None:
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
        chances = self.report_chances(types, contracts, effort, observation)
        if chances is None:
            return self.signal.estimate(effort, observation)
        return label_at(self._checked_chances(chances, observation), torch.rand_like(observation))

    def report_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor | None:
        """Write this in place of `report` to pick labels at random: their chances [..., L]."""
        return None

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
        honest = all(inherits(self, name, Bidder) for name in ("report", "report_chances"))
        return not self.pools and (honest or not self.game.is_free("report"))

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
        report = self._decide("report", types, contracts, effort, observation)
        describe = elements(report.shape, effort=effort, observation=observation)
        what = f"the result of {type(self).__name__}.report"
        return checked_reports(report, self.signal.report_space, what, describe)

    def label_map(self, types: Tensor, contracts: Contracts, effort: Tensor) -> Tensor:
        """The chance [..., seen, reported] of each report for each label that it may see."""
        known = for_each_label(self.signal.label_count, types, contracts, effort)
        mixes = self.game.is_free("report") and stands_for(self.leader, "report_chances", "report")
        if mixes and (chances := call(self.leader, "report_chances", *known)) is not None:
            return self._checked_chances(chances, known[-1]).movedim(0, -2)
        reports = self.sent_report(*known)
        require(
            reports.equal(self.sent_report(*known)),
            f"{type(self).__name__}.report gave two labels for one input. To pick labels at "
            "random, write report_chances in its place",
        )
        return one_hot(reports.long(), self.signal.label_count).double().movedim(0, -2)

    def _checked_chances(self, chances: Tensor, seen: Tensor) -> Tensor:
        what = f"the result of {type(self).__name__}.report_chances"
        require(self.game.on_labels, f"{what} must be None, since reports here are not labels")
        return checked_chances(chances, what, seen, self.signal.label_count)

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
        self.batch_reports = torch.stack(reports).where(self.accepted, self.signal.prior_report)
        self.reports = self.batch_reports[0]

    def collect_payments(self, payments: Tensor) -> None:
        self.costs = self.game.economy.cost(self.efforts, self.types)
        paid = payments[:, self.seat : self.seat + self.names]
        self.utilities = self.payoff.utility(paid - self.costs)


def for_each_label(
    classes: int, types: Tensor, contracts: Contracts, effort: Tensor
) -> tuple[Tensor, Contracts, Tensor, Tensor]:
    """The arguments of `Bidder.report`, with each label as the observation on a new first axis."""
    seen = leading(torch.arange(classes, dtype=torch.float64), effort).expand(-1, *effort.shape)
    terms = contracts.map(lambda term: term.expand_as(seen))
    return types.expand_as(seen), terms, effort.expand_as(seen), seen
