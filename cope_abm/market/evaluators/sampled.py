"""Evaluators that call the mechanism's own payment at each node."""

from collections.abc import Callable
from contextlib import nullcontext

import torch
from torch import Tensor

from cope_abm.economy.gaussian import Gaussian, GaussianAbsolute
from cope_abm.economy.numerics import even_scores
from cope_abm.economy.significance import critical_t
from cope_abm.errors import InputError
from cope_abm.market.evaluators.base import (
    CERTAIN,
    ROUNDING,
    Evaluator,
    Observed,
    Outlook,
    pays_by_score,
    same_payments,
)
from cope_abm.market.markets import Rivals, Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.overriding import stands_for
from cope_abm.market.round import Round
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import reproducible


class Simulation(Evaluator):
    """Plays out the rest of the market at each node. It serves every game."""

    name = "simulation of whole markets"
    needs_others = True

    def applies(self) -> bool:
        return True

    def agrees(self, played: Round) -> bool:
        """It calls the very method by which the market pays."""
        return True

    @property
    def noisy(self) -> bool:
        return True

    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        """Bidders take the columns in which the mechanism sees them. Each node is a row."""
        if (rivals := situations.rivals) is None:
            raise TypeError("these situations lack the rivals")
        own, absent = situations.view.contracts, self.game.economy.signal.prior_report
        if own.hired.shape[-1] > 1:  # one truth serves all names, given all that they saw
            pooled = observed.together or self.game.pooled(observed.efforts, observed.seen)
            observed = Observed(*pooled, x=observed.x)
        x, weights = self._x(observed, nodes)
        cases, names = x.shape[:-2], own.hired.shape[-1]

        def table(own: Tensor, theirs: Tensor) -> Tensor:
            seated = torch.cat([own, theirs], 1).gather(1, rivals.order)
            return seated.expand(*cases, -1).flatten(0, -2)

        contracts = Contracts(*map(table, own, rivals.view.contracts))
        accepted = table(own.hired, rivals.response.accept)
        reports = x.new_empty(*cases, rivals.order.shape[1], x.shape[-1])
        places = rivals.order.argsort(1)[..., None].expand_as(reports)
        reports.scatter_(-2, places[..., names:, :], self._their_reports(rivals, x, nodes))
        seats = places[..., :names, :]

        def tables(sent: Tensor) -> Tensor:
            sent = sent.where(own.hired[..., None], absent).expand_as(seats)
            return reports.scatter(-2, seats, sent).flatten(0, -3)

        def own_pay(due: Tensor) -> Tensor:
            return due.view(*cases, -1).gather(-1, seats[..., 0])

        return self._paying(contracts, accepted, tables, own_pay, x, weights, nodes)

    def _x(self, observed: Observed, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """x [T, O, n, ·, questions] behind what was seen, and its weights."""
        if observed.x is not None:
            return observed.x[None], CERTAIN.view(1, 1, 1, 1)
        signal, (scores, weights) = self.game.economy.signal, nodes.x_scores
        return signal.posterior_at_score(observed.efforts, observed.seen, scores), weights

    def _their_reports(self, rivals: Rivals, x: Tensor, nodes: Nodes) -> Tensor:
        game, signal, response = self.game, self.game.economy.signal, rivals.response
        crowd, efforts, noise = rivals.crowd, response.efforts, nodes.noise
        noise = noise if crowd.people == len(crowd.owners) else noise[..., crowd.owners, :]
        seen = signal.observe_at_score(x, game.at_least_some(efforts), noise)
        seen = seen if efforts.all() else signal.seen_after(efforts, seen)
        # A rival's reporter may leave something to chance, which the draws must fix too.
        with reproducible(nodes.lots.seed) if response.reporter else nullcontext(), torch.no_grad():
            reports = response.reports(signal, efforts, seen)
        declined = ~response.accept[..., None]
        return reports.masked_fill(declined, signal.prior_report) if declined.any() else reports

    def _paying(
        self,
        contracts: Contracts,
        accepted: Tensor,
        tables: Callable[[Tensor], Tensor],
        own_pay: Callable[[Tensor], Tensor],
        x: Tensor,
        weights: Tensor,
        nodes: Nodes,
    ) -> Outlook:
        """A single truth is paid both as verified and as not. In a batch, that is drawn."""
        game, p = self.game, self.game.economy.verification
        truth = game.economy.signal.truth(x, nodes.shared_error)
        lots = nodes.node_lots[..., None].rows(*truth.shape[:-1])
        fates = [(torch.tensor(True), p), (torch.tensor(False), 1 - p)]
        if self.questions > 1 and 0 < p < 1:
            fates = [(nodes.checks <= p, 1.0)]
        fates = [(x.expand_as(truth).flatten(0, -2), chance) for x, chance in fates if chance]
        truth = truth.flatten(0, -2)

        def pay(reports: Tensor) -> Tensor:
            market = contracts, accepted, tables(reports), truth
            return torch.cat(
                [own_pay(game.batch_payments(*market, x, seed=lots)) for x, _ in fates]
            )

        return Outlook(pay, torch.cat([chance * weights for _, chance in fates]))


class OwnBatch(Simulation):
    """The mechanism sees each name alone, which spares the others' play."""

    name = "simulation of the agent's own batch"
    needs_others = False

    def applies(self) -> bool:
        return self.game.paid_by != "payments"

    def agrees(self, played: Round) -> bool:
        """Each agent is paid the same alone as among the others, also if they copy its reports."""
        game, hired, contracts = self.game, played.accepted, played.contracts
        reports, outcome = played.work[-1], (played.draws.truth, played.draws.verified)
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

    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        x, weights = self._x(observed, nodes)
        x = x.expand(len(x), *observed.seen.shape)
        own = situations.view.contracts.map(lambda term: term.expand(x.shape[:-1]).reshape(-1, 1))

        def tables(sent: Tensor) -> Tensor:
            return sent.expand_as(x).reshape(-1, 1, x.shape[-1])

        return self._paying(
            own, own.hired, tables, lambda due: due.view(x.shape[:-1]), x, weights, nodes
        )

    def _alike(self, played: Round, paid: Tensor, due: Tensor) -> bool:
        """Whether the payments are the same, or their means if the mechanism draws at random."""
        if not self.game.has_random_payments:
            return same_payments(played, paid, due)
        means = played.draws.means((paid - due).where(played.accepted, 0.0).mean(1))
        margin = critical_t(len(means), tests=2) * means.std() / len(means) ** 0.5
        return bool(means.mean().abs() <= margin + ROUNDING * due.abs().mean())


class Quadrature(OwnBatch):
    """E[payment] = Σ weight·payment(contract, report, truth), over evenly spaced truths."""

    name = "quadrature over the truth"

    def applies(self) -> bool:
        """A class that writes `batch_payments` may write `payment` too, for one question."""
        game, mechanism = self.game, self.game.mechanism
        both = game.paid_by == "batch_payments" and stands_for(mechanism, "payment", game.paid_by)
        return (game.paid_by == "payment" or both) and game.one_question_serves(risk_aversion=0)

    def agrees(self, played: Round) -> bool:
        """Each agent is paid the same when the mechanism sees it alone."""
        truth = played.truth[:, None].expand_as(played.reports)
        contracts = played.contracts.map(lambda term: term.reshape(-1, 1))
        lots = played.draws.lots.times(truth.shape[1]).rows(*truth.T.shape)
        due = self.game.payment(
            contracts, played.reports.reshape(-1, 1), truth.reshape(-1, 1), lots
        )
        return self._alike(played, played.payments, due.view_as(truth))

    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        if observed.x is not None:
            return super().outlook(situations, observed, nodes)
        game, contracts = self.game, situations.view.contracts
        effort, seen = observed.efforts[..., 0], observed.seen[..., 0]
        truth, chances = game.economy.signal.posterior_nodes(
            effort, seen, even_scores(nodes.x[..., 0])
        )
        lots = nodes.node_lots[: len(truth)]
        return Outlook(
            lambda reports: game.payment(contracts, reports[..., 0], truth, lots), chances
        )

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
        return bell and pays_by_score(self.game)
