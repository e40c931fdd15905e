"""An agent's own payoff from a contract, with the noise integrated out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from cope_abm.economy.numerics import leading, normal_scores, tensor
from cope_abm.economy.signals import Gaussian, GaussianAbsolute
from cope_abm.market.game import Game
from cope_abm.market.lots import draw_seed
from cope_abm.market.others import Others
from cope_abm.mechanisms import Contracts, Mechanism

Reporter = Callable[[Tensor, Tensor], Tensor]
"""(effort behind the observation, observation) -> report."""

MIDPOINTS = tensor(0.5)
CERTAIN = tensor(1.0)
INSIDE = 1e-12  # keeps a quantile off 0 and 1
WIDER = 1.4  # among others, x is drawn this much wider and reweighted, which tames the tails


@dataclass(frozen=True)
class Outlook:
    """What may happen after an observation: nodes for the truth, and what the others then report.

    Tensors are [nodes, ..., n, ·]. Every report that is scored on one outlook meets the same
    truths, the same reports of the others and the same lots.
    """

    effort: Tensor
    observation: Tensor
    truth: Tensor | None = None  # None where the mean payment has a formula
    weights: Tensor = CERTAIN
    lots: int | None = None
    others: Others | None = None
    their_reports: Tensor | None = None


@dataclass(frozen=True)
class Payoff:
    """u(payment − cost), where u(w) = (1 − exp(−a·w))/a for risk aversion a, and w for a = 0.

    The last axis of every tensor runs over the agent's names. With `one_purse` the names' money
    is added before u. Where no closed form exists the truth is integrated over `nodes` points,
    placed by a `shift` in (0, 1).
    """

    game: Game
    risk_aversion: float = 0.0
    one_purse: bool = False

    @property
    def closed_form(self) -> bool:
        return self.game.pays_by_score and self.risk_aversion == 0

    @property
    def has_formula(self) -> bool:
        """Whether the mean payoff given an observation takes no integral over the truth."""
        return self.closed_form or (self.game.states_expected_payment and self.risk_aversion == 0)

    @property
    def needs_others(self) -> bool:
        """Whether the payoff takes the others' play, and so `Others`."""
        return self.game.pays_by_others and not self.has_formula

    @property
    def symmetric(self) -> bool:
        """Whether utility falls with |x − r| alone and every posterior is the same bell curve."""
        bell = type(self.game.economy.signal) in (Gaussian, GaussianAbsolute)
        plain = type(self.game.mechanism).payment is Mechanism.payment
        return bell and plain and not self.game.pays_by_others

    def utility(self, money: Tensor) -> Tensor:
        if self.risk_aversion == 0:
            return money
        if self.one_purse:
            money = money.sum(-1, keepdim=True).expand_as(money)
        utility = -(-self.risk_aversion * money).clamp(max=200).expm1() / self.risk_aversion
        return utility / money.shape[-1] if self.one_purse else utility

    @property
    def declining(self) -> float:
        """The utility of declining a contract."""
        return float(self.utility(tensor([-self.game.decline_fee])))

    def outlook(
        self,
        effort: Tensor,
        observation: Tensor,
        nodes: int = 32,
        shift: Tensor = MIDPOINTS,
        others: Others | None = None,
        noise: Tensor | None = None,
        lots: int | None = None,
    ) -> Outlook:
        """The outlook after `observation` [..., n, names], made with `effort`.

        Where `needs_others`, `noise` [nodes, ..., n, 1 + others] holds uniform numbers for the
        shared error and for each rival's observation. A team then passes its pooled evidence.
        """
        signal = self.game.economy.signal
        if self.has_formula:
            return Outlook(effort, observation)
        if lots is None and self.game.payments_draw_lots:
            lots = draw_seed()
        if not self.needs_others:
            scores = normal_scores(nodes, shift, observation)
            return Outlook(
                effort, observation, *signal.posterior_nodes(effort, observation, scores), lots
            )
        if others is None or noise is None:
            raise TypeError("a payment that depends on the others takes `others` and `noise`")
        scores, weights = stratified_scores(nodes, shift, observation)
        u = ndtr(scores).clamp(INSIDE, 1 - INSIDE)
        x = signal.posterior(effort[..., :1], observation[..., :1], u)
        truth, reports = signal.truth(x, noise[..., :1]), others.reports(x, noise[..., 1:])
        return Outlook(effort, observation, truth, weights, lots, others, reports)

    def payments(
        self, outlook: Outlook, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The payments for `report` in each case of the outlook [cases, ...], and their chances.

        Under the plain score they hold up to a term of mean zero that the report does not affect.
        """
        game, effort, seen = self.game, outlook.effort, outlook.observation
        if self.closed_form:
            signal = game.economy.signal
            loss = signal.risk(effort) + signal.excess_loss(effort, seen, report)
            return (contracts.fee + contracts.bonus - contracts.penalty * loss)[None], CERTAIN
        if outlook.truth is None:
            return game.expected_payment(contracts, effort, seen, report)[None], CERTAIN
        if outlook.others is None:
            return game.payment(contracts, report, outlook.truth, outlook.lots), outlook.weights
        return payments_among_others(game, outlook, contracts, report)

    def value(self, outlook: Outlook, contracts: Contracts, cost: Tensor, report: Tensor) -> Tensor:
        """E[u | y] from accepting `contracts`, paying `cost` and sending `report`."""
        payments, chances = self.payments(outlook, contracts, report)
        if payments.shape[-1] > 1:
            payments = payments * contracts.hired
        return (chances * self.utility(payments - cost)).sum(0)

    def certainty_equivalent(self, money: Tensor, chances: Tensor) -> Tensor:
        """The sure amount that is as good as `money` [cases, ...]: −log E[exp(−a·money)]/a."""
        if self.risk_aversion == 0:
            return (chances * money).sum(0)
        return -(chances.log() - self.risk_aversion * money).logsumexp(0) / self.risk_aversion

    def given_observation(
        self,
        contracts: Contracts,
        cost: Tensor,
        effort: Tensor,
        observation: Tensor,
        report: Tensor,
        nodes: int = 32,
        shift: Tensor = MIDPOINTS,
    ) -> Tensor:
        """`value` on an outlook of its own, for a payment that does not depend on the others."""
        outlook = self.outlook(effort, observation.expand_as(report), nodes, shift)
        return self.value(outlook, contracts, cost, report)

    def expected(
        self,
        contracts: Contracts,
        cost: Tensor,
        effort: Tensor,
        reporter: Reporter | None = None,
        nodes: int = 32,
        shift: Tensor = MIDPOINTS,
        observations: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """E[u] from `effort` that costs `cost`. Without a `reporter`, reports are honest.

        `observations` replaces the quadrature over y by other nodes and weights.
        """
        signal = self.game.economy.signal
        if self.closed_form and reporter is None:
            return contracts.fee + contracts.bonus - cost - contracts.penalty * signal.risk(effort)
        count = 2 if self.closed_form else 1 if self.symmetric and reporter is None else 3
        seen, weights = observations or signal.observation_nodes(self.at_least_some(effort), count)
        seen = torch.where(effort > 0, seen, signal.mean)
        report = (reporter or signal.estimate)(effort.expand_as(seen), seen)
        values = self.given_observation(contracts, cost, effort, seen, report, nodes, shift)
        return (weights * values).sum(0)

    def at_least_some(self, effort: Tensor) -> Tensor:
        """Effort lifted off zero, where an observation's formulas would divide by it."""
        return effort.clamp(min=1e-12 * self.game.economy.signal.prior_effort)

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """A draw of y; effort 0 buys nothing and shows the prior mean."""
        signal = self.game.economy.signal
        seen = signal.observe(truth, self.at_least_some(effort), u)
        return torch.where(effort > 0, seen, signal.mean)


def stratified_scores(nodes: int, shift: Tensor, like: Tensor) -> tuple[Tensor, Tensor]:
    """Normal scores on a new first axis, one a stratum of a wider law, with their weights."""
    strata = leading(torch.arange(nodes, dtype=torch.float64), like)
    scores = WIDER * ndtri(((strata + shift) / nodes).clamp(INSIDE, 1 - INSIDE))
    return scores, (scores**2 * (WIDER**-2 - 1) / 2).softmax(0)


def payments_among_others(
    game: Game, outlook: Outlook, contracts: Contracts, report: Tensor
) -> tuple[Tensor, Tensor]:
    """Play out a whole market for each node, once with the truth verified and once without."""
    others, theirs, truth = outlook.others, outlook.their_reports, outlook.truth
    if others is None or theirs is None or truth is None:
        raise TypeError("this outlook has no others")
    cases, names, width = theirs.shape[:-1], report.shape[-1], others.order.shape[-1]

    def seated(own: Tensor, rest: Tensor) -> Tensor:
        """A row for each case, in the columns in which the mechanism sees the bidders."""
        shape = cases if max(own.ndim, rest.ndim) > 2 else cases[-1:]  # most tables have no nodes
        table = torch.cat([own.expand(*shape, names), rest.expand(*shape, width - names)], -1)
        table = table.gather(-1, others.order.expand_as(table))
        return table.expand(*cases, width).reshape(-1, width)

    market = (
        Contracts(*map(seated, contracts, others.contracts)),
        seated(contracts.hired, others.accepted),
        seated(report.where(contracts.hired, game.economy.signal.mean), theirs),
    )
    truth = truth.expand(*cases, 1).flatten()
    seats = others.order.argsort(-1)[..., :names].expand(*cases, names)
    payments, chances, p = [], [], game.economy.verification
    for verified, chance in [(True, p), (False, 1 - p)]:
        if chance > 0:
            due = game.payments(
                *market, truth, torch.full(truth.shape, verified), lots=outlook.lots
            )
            payments.append(due.reshape(*cases, width).gather(-1, seats))
            chances.append(chance * outlook.weights)
    return torch.cat(payments), torch.cat(chances)
