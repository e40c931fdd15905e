"""Best responses to any payment, which is only ever called and never read.

The type enters an agent's payoff through its cost alone: u(W − C(q, θ)), where W is the certainty
equivalent of the payment. So W is integrated once, for some prototypes of contracts and a ladder of
efforts, and then serves every type, bid and market.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.exact import ExactResponder, has_exact_response
from cope_abm.audit.ladder import HIGHEST_LEVEL, Ladder
from cope_abm.audit.nodes import Nodes
from cope_abm.audit.prototypes import Prototypes, choose_prototypes, features
from cope_abm.audit.regression import LocalFit, fit_locally
from cope_abm.audit.reports import ReportTable, best_reports
from cope_abm.audit.response import Free, Responder, Response
from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.payoff import Payoff, Reporter
from cope_abm.mechanisms import Contracts

OBSERVATIONS, TRUTHS = 32, 32  # nodes for each prototype and effort
LOTS = 8  # times as many observations where the payment draws lots
CHEAPEST, CHEAP = 1e-6, 0.1  # quantiles of types: the ladder serves the first, closely the second
USUAL = 0.75  # the quantile of contracts that it serves closely
MARGIN = 3  # the ladder reaches efforts that cost this many times what accuracy could earn
FAR_NOISIER, DOUBT_ERRORS = 3, 3  # times the median error; times the excess, for the doubt
ROWS = 8192  # contracts answered at once


def find_responder(
    agent: Bidder, bids: Tensor, negligible: float, precision: float, rng: np.random.Generator
) -> Responder:
    """Best responses to the contracts that `bids` get.

    A decision departs from truthful play only for more than a share `negligible` of its stake.
    """
    payoff = agent.payoff
    prototypes = None if has_exact_response(payoff) else choose_prototypes(agent, bids, rng)
    if prototypes is None:
        return ExactResponder(payoff) if has_exact_response(payoff) else Obedient()
    game = payoff.game
    count = (
        OBSERVATIONS
        * precision
        * (LOTS if game.payments_draw_lots and not payoff.needs_others else 1)
    )
    count = 1 if payoff.closed_form else count
    nodes = Nodes.draw(payoff, len(prototypes), count, TRUTHS, prototypes.rivals, rng)
    nodes = replace(nodes, matched=True)
    ladder = _ladder(agent, prototypes, nodes)
    honest = _earnings(prototypes, ladder, nodes, None)
    slanted = table = None
    if not (payoff.closed_form or payoff.symmetric or game.mechanism.verifies_work):
        asked = ladder.interpolate(honest, prototypes.contracts.effort)[:, 0].abs()
        table = best_reports(payoff, prototypes, ladder, negligible * asked, precision, rng)
    if table is not None:
        slanted = fit_locally(prototypes, _earnings(prototypes, ladder, nodes, table) - honest)
    fit = None if payoff.has_formula else fit_locally(prototypes, honest)
    return NumericalResponder(payoff, prototypes, ladder, fit, table, slanted, negligible)


class Obedient:
    """For an agent that the search never saw hired. It does as asked, and expects nothing."""

    misreports = False

    def doubt(self, contracts: Contracts) -> Tensor:
        return torch.zeros_like(contracts.fee)

    def best(self, types: Tensor, contracts: Contracts, free: Free) -> tuple[Response, Tensor]:
        return Response(contracts.hired, contracts.effort), torch.zeros_like(types)


@dataclass(frozen=True)
class NumericalResponder:
    payoff: Payoff
    prototypes: Prototypes
    ladder: Ladder
    honest: LocalFit | None  # W on each rung with honest reports; None where it has a formula
    table: ReportTable | None
    slanted: LocalFit | None  # what the table's reports add to that
    negligible: float

    @property
    def misreports(self) -> bool:
        return self.table is not None

    @cached_property
    def doubts(self) -> Tensor:
        """[prototypes]: how far W may be off, for contracts that are far noisier than most.

        Scored against peers who hardly work, a payment can vary a million times more than it is
        worth. The search would chase that noise, so there a gain must exceed the doubt.
        """
        if self.honest is None:
            return torch.zeros(len(self.prototypes), dtype=torch.float64)
        errors = self.honest.errors
        return DOUBT_ERRORS * (errors - FAR_NOISIER * errors.median()).clamp(min=0)

    def doubt(self, contracts: Contracts) -> Tensor:
        return self.doubts[self.prototypes.nearest(features(self.payoff.game, contracts))]

    def best(self, types: Tensor, contracts: Contracts, free: Free) -> tuple[Response, Tensor]:
        parts = [
            self._best(types[start : start + ROWS], contracts[start : start + ROWS], free)
            for start in range(0, max(len(types), 1), ROWS)
        ]
        money, accept, effort, slants, prototype = map(torch.cat, zip(*parts, strict=True))
        reporter = self._reporter(prototype, slants) if slants.any() else None
        return Response(accept, effort, reporter), self.payoff.utility(money)

    def _best(self, types: Tensor, contracts: Contracts, free: Free) -> tuple[Tensor, ...]:
        game, ladder = self.payoff.game, self.ladder
        described = features(game, contracts)
        prototype = self.prototypes.nearest(described)[:, 0]
        honest = self.honest(described, prototype) if self.honest else self._by_formula(contracts)

        def cost(effort: Tensor) -> Tensor:
            return game.economy.cost(effort, types.expand_as(effort))

        effort, slants = contracts.effort, torch.zeros_like(types, dtype=torch.bool)
        money = ladder.interpolate(honest, effort) - cost(effort)
        doubt = self.doubts[prototype, None]
        negligible = self.negligible * (cost(effort) + money.abs()) + doubt
        curves = {False: honest}
        if self.slanted is not None and Free.REPORT in free:
            curves[True] = honest + self.slanted(described, prototype)
        for slanted, curve in curves.items():
            tried = contracts.effort
            if Free.EFFORT in free and not game.mechanism.verifies_work:
                tried, earned = ladder.best_effort(curve, cost)
            else:
                earned = ladder.interpolate(curve, tried) - cost(tried)
            better = earned > money + negligible
            effort, money = tried.where(better, effort), earned.where(better, money)
            slants = slants | (better & slanted)
        accept = torch.ones_like(slants)
        if Free.PARTICIPATION in free:
            indifference = self.negligible * (cost(effort) + money.abs()) + doubt
            accept = money >= -game.decline_fee - indifference
        return (money - doubt).where(accept, -game.decline_fee), accept, effort, slants, prototype

    def _by_formula(self, contracts: Contracts) -> Tensor:
        """W [n, rungs]. Where contracts ignore the rivals, the same few fill many rows."""
        terms = torch.cat(list(contracts), 1).numpy()
        _, first, which = np.unique(terms.view("V32"), return_index=True, return_inverse=True)
        efforts = self.ladder.efforts.expand(len(first), -1)[..., None]
        distinct = contracts[torch.from_numpy(first), None]
        return self.payoff.expected(distinct, tensor(0.0), efforts)[which.ravel(), :, 0]

    def _reporter(self, prototype: Tensor, slants: Tensor) -> Reporter | None:
        if self.table is None:
            return None
        estimate = self.payoff.game.economy.signal.estimate
        slanted = self.table.reporter(prototype, estimate)
        return lambda effort, seen: slanted(effort, seen).where(slants, estimate(effort, seen))


def _ladder(agent: Bidder, prototypes: Prototypes, nodes: Nodes) -> Ladder:
    """Efforts up to the requested ones, and to all that the payment could ever make worthwhile.

    No effort can add more than the highest payment less the mean payment without effort.
    """
    payoff, economy = agent.payoff, agent.game.economy
    levels = tensor(np.geomspace(1e-4, HIGHEST_LEVEL, 200))
    efforts, found = economy.signal.prior_effort * levels.expm1(), []
    for part in nodes.parts():
        idle, chances = _payments(prototypes, part, nodes[part], 0 * efforts[0], None)
        exact, _ = _payments(prototypes, part, nodes[part], efforts[-1], None)
        highest = idle.amax((0, 1)).maximum(exact.amax((0, 1)))
        found.append(highest - payoff.certainty_equivalent(idle, chances).mean(0))
    prizes = torch.cat(found)

    def affordable(quantile: float, prize: Tensor) -> float:
        cost = economy.cost(efforts, agent.group.types.ppf(tensor(quantile)).expand_as(efforts))
        return float(levels[min(int((cost <= MARGIN * prize).sum()), len(levels) - 1)])

    asked = (prototypes.contracts.effort / economy.signal.prior_effort).log1p()
    usual = max(affordable(CHEAP, prizes.quantile(USUAL)), float(asked.median()))
    top = max(affordable(CHEAPEST, prizes.max()), float(asked.max()))
    return Ladder.up_to(economy.signal.prior_effort, usual, top)


def _earnings(
    prototypes: Prototypes, ladder: Ladder, nodes: Nodes, table: ReportTable | None
) -> Tensor:
    """W [prototypes, rungs], on the same nodes and lots for every rung."""
    payoff, signal = nodes.payoff, nodes.payoff.game.economy.signal

    def earned(part: slice, theirs: Nodes, effort: Tensor) -> Tensor:
        given = payoff.certainty_equivalent(*_payments(prototypes, part, theirs, effort, table))
        if not isinstance(signal, Gaussian):  # counts are lumpy, but their mean is known
            given = _controlled(given, theirs.observe(effort.expand_as(given[0])) - signal.mean)
        return payoff.certainty_equivalent(given, tensor(1 / len(given)))

    rows = []
    for part in nodes.parts():
        theirs = nodes[part]
        rows.append(torch.cat([earned(part, theirs, effort) for effort in ladder.efforts], 1))
    return torch.cat(rows)


def _controlled(values: Tensor, control: Tensor) -> Tensor:
    """`values` [draws, ...], with a `control` variate whose true mean is 0."""
    centred = control - control.mean(0)
    slope = ((centred * values).sum(0) / centred.square().sum(0)).nan_to_num(0.0, 0.0, 0.0)
    return values - slope * control.mean(0)


def _payments(
    prototypes: Prototypes, part: slice, nodes: Nodes, effort: Tensor, table: ReportTable | None
) -> tuple[Tensor, Tensor]:
    """The payments [cases, observations, n, 1] to some prototypes, and the chances of the cases."""
    payoff, (contracts, others) = nodes.payoff, prototypes.at(part)
    report: Reporter = payoff.game.economy.signal.estimate
    if table is not None:
        report = table.reporter(torch.arange(len(prototypes))[part], report)
    effort = effort.expand_as(contracts.effort)
    seen = nodes.observe(effort)
    return payoff.payments(nodes.outlook(effort, seen, others), contracts, report(effort, seen))
