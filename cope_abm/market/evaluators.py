"""What a report earns, given what the agent knows: one interface, and a class for each regime.

The market is the definition of a payment. An evaluator is only a faster way to its mean.

    PlainScore, StatedMean   closed form   π + S − K·loss, or a stated `expected_payment`
    Quadrature               nodes for the truth      any payment on the agent's own report
    Simulation               whole markets            everything

Those look at one question. `batches` has three more, for pay that depends on many together.

`applies` says whether a mechanism is written so that an evaluator could serve it, and `agrees`
checks that on a round of the Mesa model. No evaluator looks inside a report or differentiates it.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import torch
from torch import Tensor

from cope_abm.economy.gaussian import Gaussian, GaussianAbsolute
from cope_abm.economy.numerics import normal_scores, tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market.checked_mechanism import PAYMENT_METHODS
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.draws import sobol
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.posterior_nodes import CERTAIN, PosteriorNodes, Reporter, TruthNodes
from cope_abm.market.seating import Seating
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.runtime.generators import stream

if TYPE_CHECKING:
    from cope_abm.market.game import Game
    from cope_abm.market.round import Round

ROUNDING = 1e-9  # relative; two ways to one payment may differ by this much
TRIED_EFFORTS = (0.0, 0.3, 3.0)  # times τ: from no effort to more than the prior is worth
TRIED_OBSERVATIONS = 4096  # against which Gauss's rule is checked
GAUSS_ERROR = 0.02  # of the spread over observations; a mean of so many draws is that exact


@dataclass(frozen=True)
class Evaluator(ABC):
    """The payments that may follow a report. The last axis runs over the agent's names."""

    game: "Game"

    name: ClassVar[str]
    exact: ClassVar[bool] = False
    """Whether it gives the mean payment alone, without nodes. That cannot value a risk."""
    needs_others: ClassVar[bool] = False
    """Whether it takes the rest of each market, as `ContractedOpponents`."""
    by_batch: ClassVar[bool] = False
    """Whether it takes the other questions of the batch, from `with_rule` or `with_answers`."""

    @abstractmethod
    def applies(self) -> bool:
        """Whether the mechanism is written in the form that this evaluator assumes."""

    @abstractmethod
    def agrees(self, played: "Round") -> bool:
        """Whether what it assumes held in a round of the Mesa model."""

    def posterior(
        self,
        effort: Tensor,
        observation: Tensor,
        nodes: TruthNodes,
        others: ContractedOpponents | None,
    ) -> PosteriorNodes:
        """The posterior nodes after `observation` [..., n, names], made with `effort`."""
        return PosteriorNodes(effort, observation)

    def with_rule(
        self,
        posterior: PosteriorNodes,
        effort: Tensor,
        reporter: Reporter,
        *,
        weights: Tensor | None = None,
        pools: bool = False,
    ) -> PosteriorNodes:
        """The nodes if `reporter` answers the batch's other questions, after `effort` [n, names].

        `weights` are those of the first question's observations, if they cover its whole law.
        `pools` says that a team's names all report from one observation.
        """
        return posterior

    def with_answers(
        self, posterior: PosteriorNodes, seen: Tensor, reports: Tensor
    ) -> PosteriorNodes:
        """The nodes given the other questions' observations and reports [questions − 1, ...]."""
        return posterior

    @abstractmethod
    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The payments [cases, ..., n, names] for `report` [..., n, names], and their chances.

        A case is a posterior node, verified or not. E[payment | observation] = Σ chance·payment.
        """

    @property
    def noisy(self) -> bool:
        """Whether more than the truth is sampled: the others' play, or the mechanism's draws."""
        return False

    @property
    def dilution(self) -> int:
        """How many times as much a change of the report earns on all questions as on the first."""
        return 1

    @property
    def gauss_nodes(self) -> int:
        """How many of Gauss's nodes integrate over the observation. 0 if there may be steps."""
        return 0

    @property
    def honest_is_best(self) -> bool:
        """Whether no report can beat the Bayes estimate, so that none need be searched for."""
        return False


class ClosedForm(Evaluator):
    """A formula for the mean payment."""

    exact = True

    def honest_mean(self, contracts: Contracts, effort: Tensor) -> Tensor:
        """The mean payment for honest reports after `effort`, before the observation is known."""
        signal = self.game.economy.signal
        seen, weights = signal.observation_nodes(self.game.at_least_some(effort), self.gauss_nodes)
        return (weights * self._honest(contracts, effort, seen)).sum(0)

    def _honest(self, contracts: Contracts, effort: Tensor, seen: Tensor) -> Tensor:
        signal = self.game.economy.signal
        seen = signal.seen_after(effort, seen)
        return self.payments(
            PosteriorNodes(effort, seen), contracts, signal.estimate(effort, seen)
        )[0][0]


class PlainScore(ClosedForm):
    """E[payment] = π + S − K·(h(q) + the excess loss of the report over the Bayes estimate).

    Given the observation, that holds up to a term of mean zero which the report does not affect.
    """

    name = "the closed form of the plain score"
    gauss_nodes = 2

    def applies(self) -> bool:
        return self.game.pays_by_score and self.game.payment_floor is None

    def agrees(self, played: "Round") -> bool:
        _, fee, penalty, bonus = played.contracts
        loss = self.game.economy.signal.loss(played.batch.truth[..., None], played.batch.reports)
        return _same_payments(played, played.payments, fee + bonus - penalty * loss.mean(0))

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        signal, effort = self.game.economy.signal, posterior.effort
        loss = signal.risk(effort) + signal.excess_loss(effort, posterior.observation, report)
        return (contracts.fee + contracts.bonus - contracts.penalty * loss)[None], CERTAIN

    def honest_mean(self, contracts: Contracts, effort: Tensor) -> Tensor:
        risk = self.game.economy.signal.risk(effort)
        return contracts.fee + contracts.bonus - contracts.penalty * risk

    @cached_property
    def honest_is_best(self) -> bool:
        """A user's loss may be least at another report than its estimate, so reports are tried."""
        signal = self.game.economy.signal
        effort = signal.prior_effort * tensor(TRIED_EFFORTS)[:, None, None]
        quantiles = tensor([0.02, 0.3, 0.5, 0.7, 0.98])[:, None]
        seen = self.game.observe(signal.prior(quantiles), effort, quantiles)
        space = signal.report_space
        sizes = space.unit * torch.logspace(-3, 1, 25, dtype=torch.float64)
        report = space.moved(signal.estimate(effort, seen), torch.cat([-sizes, sizes]))
        excess = signal.excess_loss(effort.expand_as(report), seen.expand_as(report), report)
        return not (excess < -ROUNDING * signal.risk(effort).abs()).any()


class StatedMean(ClosedForm):
    """The mechanism's own `expected_payment`, which `statements` compares with its payments."""

    name = "the mechanism's expected_payment"
    gauss_nodes = 3

    def applies(self) -> bool:
        one_by_one = self.game.paid_by != "batch_payments" or self.game.questions == 1
        return one_by_one and self._may_use_statement()

    def _may_use_statement(self) -> bool:
        """It must rest on the right prior, and lie above any floor."""
        game, mechanism = self.game, self.game.mechanism
        return (
            states_its_mean(mechanism)
            and mechanism.economy.signal is game.economy.signal
            and (game.payment_floor is None or game.payment_floor <= mechanism.lowest_payment)
        )

    def agrees(self, played: "Round") -> bool:
        """No payment is below the stated lowest, and Gauss's few nodes do for the observation."""
        game, hired = self.game, played.accepted
        if (played.payments[hired] < game.mechanism.lowest_payment).any():
            return False
        some = torch.linspace(0, int(hired.sum()) - 1, min(8, int(hired.sum()))).long()
        contracts, effort = played.contracts[hired][some], played.efforts[hired][some]
        u, v = sobol(stream(0, "gauss"), TRIED_OBSERVATIONS, 2).T[..., None]
        seen = game.economy.signal.marginal_observation(game.at_least_some(effort), u, v)
        paid = self._honest(contracts, effort, seen)
        miss = (paid.mean(0) - self.honest_mean(contracts, effort)).abs()
        spread = (paid - paid.mean(0)).square().mean(0).sqrt()
        return bool((miss <= GAUSS_ERROR * spread + ROUNDING * paid.abs().mean(0)).all())

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        mean = self.game.expected_payment(
            contracts, posterior.effort, posterior.observation, report
        )
        return mean[None], CERTAIN


class Quadrature(Evaluator):
    """E[payment] = Σ weight·payment(contract, report, node), over evenly spaced truths."""

    name = "quadrature over the truth"

    def applies(self) -> bool:
        """A class that writes `batch_payments` may write `payment` too, for one question."""
        game, mechanism = self.game, self.game.mechanism
        both = game.paid_by == "batch_payments" and stands_for(mechanism, "payment", game.paid_by)
        return (game.paid_by == "payment" or both) and game.one_question_serves(risk_aversion=0)

    def agrees(self, played: "Round") -> bool:
        """Each agent is paid the same when the mechanism sees it alone."""
        truth = played.truth[:, None].expand_as(played.reports)
        contracts = played.contracts.map(lambda term: term.reshape(-1, 1))
        due = self.game.payment(
            contracts, played.reports.reshape(-1, 1), truth.reshape(-1, 1), seed=0
        )
        return self._alike(played, played.payments, due.view_as(truth))

    def _alike(self, played: "Round", paid: Tensor, due: Tensor) -> bool:
        """Whether the payments are the same, or their means if the mechanism draws at random."""
        if not self.game.has_random_payments:
            return _same_payments(played, paid, due)
        misses = (paid - due).where(played.accepted, 0.0).mean(1)
        means = torch.stack([part.mean() for part in misses.split(played.replicates)])
        margin = critical_t(len(means), tests=2) * means.std() / len(means) ** 0.5
        return bool(means.mean().abs() <= margin + ROUNDING * due.abs().mean())

    def posterior(
        self,
        effort: Tensor,
        observation: Tensor,
        nodes: TruthNodes,
        others: ContractedOpponents | None,
    ) -> PosteriorNodes:
        scores = normal_scores(nodes.count, nodes.shift, observation)
        truth, weights = self.game.economy.signal.posterior_nodes(effort, observation, scores)
        return PosteriorNodes(effort, observation, truth, weights, nodes)

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        return self.game.payment(
            contracts, report, posterior.truth, posterior.seed
        ), posterior.weights

    @property
    def noisy(self) -> bool:
        return self.game.has_random_payments

    @property
    def gauss_nodes(self) -> int:
        return 3 if self.honest_is_best else 0

    @property
    def honest_is_best(self) -> bool:
        """Under the plain score utility falls with |truth − report|, with any floor or risk
        aversion. If every posterior is a bell curve, its centre is then the best report."""
        bell = type(self.game.economy.signal) in (Gaussian, GaussianAbsolute)
        return bell and self.game.pays_by_score


class Simulation(Evaluator):
    """Plays out a whole market for each node, with the truth verified and without."""

    name = "simulation of whole markets"
    needs_others = noisy = True

    def applies(self) -> bool:
        return self.game.one_question_serves(risk_aversion=0)

    def agrees(self, played: "Round") -> bool:
        """It calls the very method by which the market pays."""
        return True

    def posterior(
        self,
        effort: Tensor,
        observation: Tensor,
        nodes: TruthNodes,
        others: ContractedOpponents | None,
    ) -> PosteriorNodes:
        """A team passes its pooled evidence."""
        if others is None or nodes.noise is None:
            raise TypeError("a simulation takes the others and their noise")
        signal = self.game.economy.signal
        scores, weights = nodes.strata
        x = signal.posterior_at_score(effort[..., :1], observation[..., :1], scores)
        truth = signal.truth(x, nodes.shared_error)
        theirs = others.reports(x, nodes.noise[..., 1:])
        return PosteriorNodes(effort, observation, truth, weights, nodes, others, theirs)

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        game, seating = self.game, Seating(posterior, contracts)
        sent = report.where(contracts.hired, game.economy.signal.prior_report)
        market = *seating.terms(), seating.table(sent, posterior.their_reports)
        truth = posterior.truth.expand(*seating.cases, 1).flatten()
        payments, chances, p = [], [], game.economy.verification
        for verified, chance in [(True, p), (False, 1 - p)]:
            if chance > 0:
                known = truth, torch.full(truth.shape, verified)
                payments.append(seating.own(game.payments(*market, *known, seed=posterior.seed)))
                chances.append(chance * posterior.weights)
        return torch.cat(payments), torch.cat(chances)


def states_its_mean(mechanism: Mechanism) -> bool:
    """Whether it has an `expected_payment` that was written for its present payment."""
    stated = not inherits(mechanism, "expected_payment", Mechanism)
    return stated and stands_for(mechanism, "expected_payment", *PAYMENT_METHODS)


def _same_payments(played: "Round", paid: Tensor, due: Tensor) -> bool:
    paid, due = paid[played.accepted], due[played.accepted]
    size = played.contracts.bonus[played.accepted].abs() + paid.abs()
    return bool(((paid - due).abs() <= ROUNDING * size).all())
