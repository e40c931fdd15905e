"""Evaluators for pay that depends on all m answers of a batch together.

    StatedProduct   closed form               a stated mean, where each answer adds a factor
    OwnBatch        the agent's own batch     any pay on the agent's own reports
    WholeBatch      whole markets             everything

The nodes of an evaluator belong to the first question. The agent answers the others by the same
rule and with the same effort, and `with_rule` adds them to the nodes.
"""

from dataclasses import replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.evaluators import (
    ROUNDING,
    Evaluator,
    Quadrature,
    Simulation,
    StatedMean,
)
from cope_abm.market.posterior_nodes import (
    CERTAIN,
    OtherQuestions,
    PosteriorNodes,
    Reporter,
    TruthNodes,
)
from cope_abm.market.seating import Seating
from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.market.round import Round

TRIED_MISSES = (0.3, 1.2)  # in standard deviations of an honest report's error
TINY = torch.finfo(torch.float64).tiny  # under a root, whose slope at 0 is infinite


class StatedProduct(StatedMean):
    """For pay of the form fee + f₁·f₂·…·fₘ, with a factor for each question.

    The mechanism's `expected_payment` is fee + gᵐ, the mean pay if all m questions had the given
    observation and report. So g is the mean factor of one such question. The questions are
    independent, and a rule of reporting earns fee + (E g)ᵐ.
    """

    by_batch = True

    def applies(self) -> bool:
        game = self.game
        batch = game.paid_by == "batch_payments" and game.questions > 1
        return batch and game.economy.signal.report_kind == "number" and self._may_use_statement()

    def agrees(self, played: "Round") -> bool:
        return super().agrees(played) and self._multiplies(played)

    def with_rule(
        self,
        posterior: PosteriorNodes,
        effort: Tensor,
        reporter: Reporter,
        *,
        weights: Tensor | None = None,
        pools: bool = False,
    ) -> PosteriorNodes:
        """The first question's own nodes serve for all. Without `weights`, all are alike."""
        return replace(posterior, observation_weights=weights)

    def with_answers(
        self, posterior: PosteriorNodes, seen: Tensor, reports: Tensor
    ) -> PosteriorNodes:
        return replace(posterior, rest=OtherQuestions(seen, reports))

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        effort, rest, weights = posterior.effort, posterior.rest, posterior.observation_weights
        first = self._factor(contracts, effort, posterior.observation, report)
        if rest is not None and rest.reports is not None:
            others = self._factor(contracts, effort, rest.observations, rest.reports).prod(0)
        else:
            each = first if weights is None else (weights * first).sum(0)
            others = each ** (self.game.questions - 1)
        return (contracts.fee + first * others)[None], CERTAIN

    def honest_mean(self, contracts: Contracts, effort: Tensor) -> Tensor:
        signal = self.game.economy.signal
        seen, weights = signal.observation_nodes(self.game.at_least_some(effort), self.gauss_nodes)
        seen = signal.seen_after(effort, seen)
        factors = self._factor(contracts, effort, seen, signal.estimate(effort, seen))
        return contracts.fee + (weights * factors).sum(0) ** self.game.questions

    def _factor(self, contracts: Contracts, effort: Tensor, seen: Tensor, report: Tensor) -> Tensor:
        """g. The fee is left out, since a small product would drown in its rounding."""
        free = replace(contracts, fee=torch.zeros_like(contracts.fee))
        stated = self.game.expected_payment(free, effort, seen, report)
        return stated.clamp(min=TINY) ** (1 / self.game.questions)

    def _multiplies(self, played: "Round") -> bool:
        """Whether a batch with two sizes of error earns the geometric mean of two pure batches."""
        game, contracts, hired = self.game, played.contracts, played.accepted
        truth, count = played.batch.truth.T, game.questions
        error = game.economy.signal.risk(contracts.effort).sqrt()[..., None]

        def pay(terms: Contracts, misses: Tensor) -> Tensor:
            reports = truth[:, None] + error * misses.expand(count)
            verified = torch.ones_like(truth, dtype=torch.bool)
            return game.batch_payments(terms, hired, reports, truth, verified, seed=0)[hired]

        free, few = replace(contracts, fee=torch.zeros_like(contracts.fee)), count // 2
        near, far = (pay(free, tensor(miss)) for miss in TRIED_MISSES)
        mixed = pay(contracts, tensor(TRIED_MISSES)[(torch.arange(count) >= few).long()])
        product = contracts.fee[hired] + near ** (few / count) * far ** (1 - few / count)
        return bool(((mixed - product).abs() <= ROUNDING * mixed.abs()).all())


class SampledBatch(Evaluator):
    """Draws the other questions for each node of the first, and has the mechanism pay the batch."""

    by_batch = noisy = True
    gauss_nodes = 0

    def applies(self) -> bool:
        return self.game.paid_by == "batch_payments" or self.game.questions > 1

    @property
    def dilution(self) -> int:
        return self.game.questions

    def posterior(
        self,
        effort: Tensor,
        observation: Tensor,
        nodes: TruthNodes,
        others: ContractedOpponents | None,
    ) -> PosteriorNodes:
        """The nodes are equally likely. Weights would undo the strata of the other questions."""
        truth, theirs = self._follow(effort, observation[None], nodes, others, "first")
        weights = truth.new_full((nodes.count, 1, 1, 1), 1 / nodes.count)
        return PosteriorNodes(effort, observation, truth[0], weights, nodes, others, theirs[0])

    def with_rule(
        self,
        posterior: PosteriorNodes,
        effort: Tensor,
        reporter: Reporter,
        *,
        weights: Tensor | None = None,
        pools: bool = False,
    ) -> PosteriorNodes:
        game, signal = self.game, self.game.economy.signal
        # Names that are paid in one market share a truth. Unless they pool, each sees it by itself.
        observers = effort.shape[-1] if self.needs_others and not pools else 1
        shape = game.questions - 1, 1, len(posterior.observation), 1 + observers
        u = posterior.source.hypercube("observations", *shape)[:, 0]
        seen = game.observe(signal.prior(u[..., :1]), effort, u[..., 1:])
        reports = reporter(effort, seen.flatten(0, 1)).view_as(seen) if len(seen) else seen
        evidence = game.pooled(effort, seen) if observers > 1 else (effort, seen)
        ahead = self._follow(*evidence, posterior.source, posterior.others, "rest")
        return replace(posterior, rest=OtherQuestions(seen, reports, *ahead))

    def with_answers(
        self, posterior: PosteriorNodes, seen: Tensor, reports: Tensor
    ) -> PosteriorNodes:
        ahead = self._follow(posterior.effort, seen, posterior.source, posterior.others, "rest")
        return replace(posterior, rest=OtherQuestions(seen, reports, *ahead))

    def with_copies(self, posterior: PosteriorNodes) -> PosteriorNodes:
        """The nodes if every question has the first one's observation, and gets its report."""
        seen = posterior.observation.expand(self.game.questions - 1, -1, -1, -1)
        ahead = self._follow(posterior.effort, seen, posterior.source, posterior.others, "rest")
        return replace(posterior, rest=OtherQuestions(seen, None, *ahead))

    def _follow(
        self,
        effort: Tensor,
        seen: Tensor,
        nodes: TruthNodes,
        others: ContractedOpponents | None,
        purpose: str,
    ) -> tuple[Tensor, Tensor]:
        """The truths and the others' reports after `seen` [questions, observations, n, names]."""
        signal, shape = self.game.economy.signal, (len(seen), nodes.count, seen.shape[1])
        if self.needs_others:  # one truth serves all names
            effort, seen = effort[..., :1], seen[..., :1]
        scores = nodes.hypercube(f"{purpose} x", *shape, 1, normal=True)
        x = signal.posterior_at_score(effort, seen[:, None], scores)
        truth = signal.truth(x, nodes.hypercube(f"{purpose} shared error", *shape, 1))
        if others is None:
            return truth, truth[..., :0]
        noise = nodes.hypercube(f"{purpose} rivals", *shape, others.types.shape[-1], normal=True)
        return truth, others.reports(x, noise) if len(x) else noise

    def _verified(self, posterior: PosteriorNodes, shape: torch.Size) -> Tensor:
        """Which truths come out, for truths of the `shape` [nodes, observations, n, ·, m]."""
        chance, (nodes, observations, *_, questions) = self.game.economy.verification, shape
        if chance == 1:
            return torch.ones(shape, dtype=torch.bool)
        u = posterior.source.hypercube("verified", questions, nodes, observations, 1)
        return (u.movedim(0, -1) <= chance).expand(shape)


def _batch(first: Tensor, rest: Tensor, shape: tuple[int, ...], seed: int) -> Tensor:
    """[*shape, questions], from the first question's values and the rest's [questions − 1, ...].

    A rule may weigh its questions unequally, so the first takes each place in turn. It keeps one
    place for all nodes of an observation, or their strata would be torn apart.
    """
    count, first = len(rest) + 1, first.expand(shape)[..., None]
    rest = rest.movedim(0, -1).expand(*shape, count - 1)
    _, observations, situations, _ = shape
    turn = seed + torch.arange(observations)[:, None] + torch.arange(situations)
    place = (turn % count)[..., None, None].expand_as(first)
    displaced = rest.gather(-1, (place - 1).clamp(min=0)) if count > 1 else first
    return torch.cat([displaced, rest], -1).scatter_(-1, place, first)


def _rest_of(posterior: PosteriorNodes, report: Tensor) -> tuple[OtherQuestions, Tensor]:
    """The other questions, and the agent's reports on them with an axis for the nodes."""
    if (rest := posterior.rest) is None:
        raise TypeError("these nodes lack the other questions")
    reports = report.expand_as(rest.observations) if rest.reports is None else rest.reports
    return rest, reports[:, None]


class OwnBatch(SampledBatch, Quadrature):
    """The mechanism sees the agent alone, which spares the others' play."""

    name = "simulation of the agent's own batch"

    def applies(self) -> bool:
        return super().applies() and self.game.paid_by != "payments"

    def agrees(self, played: "Round") -> bool:
        """Each agent is paid the same alone as among the others, also if they copy its reports."""
        game, batch, hired = self.game, played.batch, played.accepted
        contracts, reports = played.contracts, batch.reports.permute(1, 2, 0)
        outcome = batch.truth.T, batch.verified.T
        single = contracts.map(lambda term: term.reshape(-1, 1)), hired.reshape(-1, 1)
        truth, verified = (x.repeat_interleave(hired.shape[1], 0) for x in outcome)
        for sent in (reports, reports[:, :1].expand_as(reports)):
            paid = game.batch_payments(contracts, hired, sent, *outcome, seed=0)
            alone = sent.flatten(0, 1)[:, None]
            try:
                due = game.batch_payments(*single, alone, truth, verified, seed=1)
            except InputError:  # the rule needs rivals
                return False
            if not self._alike(played, paid, due.view_as(paid)):
                return False
        return True

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        (rest, own), seed = _rest_of(posterior, report), posterior.seed
        cases = torch.broadcast_shapes(posterior.truth.shape, report.shape)
        truth = _batch(posterior.truth, rest.truth, cases, seed)
        reports = _batch(report, own, cases, seed).flatten(0, -2)[:, None]
        outcome = truth.flatten(0, -2), self._verified(posterior, truth.shape).flatten(0, -2)
        terms = contracts.map(lambda term: term.expand(cases).reshape(-1, 1))
        hired = contracts.hired.expand(cases).reshape(-1, 1)
        due = self.game.batch_payments(terms, hired, reports, *outcome, seed=seed)
        return due.view(cases), posterior.weights


class WholeBatch(SampledBatch, Simulation):
    """Plays out a whole market with all its questions for each node."""

    name = "simulation of whole markets with all their questions"

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        (rest, own), seed = _rest_of(posterior, report), posterior.seed
        seating, theirs = Seating(posterior, contracts), posterior.their_reports
        own = _batch(report, own, (*seating.cases, seating.names), seed)
        own = own.where(contracts.hired[..., None], self.game.economy.signal.prior_report)
        reports = seating.batches(own, _batch(theirs, rest.their_reports, theirs.shape, seed))
        truth = _batch(posterior.truth, rest.truth, (*seating.cases, 1), seed)
        outcome = truth.flatten(0, -2), self._verified(posterior, truth.shape).flatten(0, -2)
        due = self.game.batch_payments(*seating.terms(), reports, *outcome, seed=seed)
        return seating.own(due), posterior.weights
