"""Best responses to any payment, which is only ever called and never read.

The type enters an agent's payoff through its cost alone: u(W − C(q, θ)), where W is the certainty
equivalent of the payment. So W is integrated once, for some prototypes of contracts and a ladder of
efforts, and then serves every type, bid and market.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.closed_form import exact_responder
from cope_abm.audit.responders.design_points import DesignPoints, choose_design_points, features
from cope_abm.audit.responders.effort_grid import HIGHEST_LEVEL, EffortGrid
from cope_abm.audit.responders.likely_reports import likely_reports
from cope_abm.audit.responders.local_regression import NEIGHBOURHOODS, LocalFit, fit_locally
from cope_abm.audit.responders.report_bias import Rule, best_report_bias
from cope_abm.audit.responders.report_table import ReportTable, best_reports
from cope_abm.audit.responders.response import DeviationSet, Offers, Responder, Response
from cope_abm.audit.sampling.nodes import FEWEST_WEIGHTED, NODES_PER_MOMENT, Nodes
from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder, Game
from cope_abm.market.evaluators import ClosedForm
from cope_abm.market.payoff import Payoff, Prospect, Reporter
from cope_abm.mechanisms import Contracts

OBSERVATIONS, TRUTHS = 32, 32  # nodes for each prototype and effort
IF_RANDOM_PAYMENTS = 8  # times as many observations where the payment draws lots
SITUATIONS = 8  # of a prototype where the rivals' bids differ, each with fewer nodes
CHEAPEST, CHEAP = 1e-6, 0.1  # quantiles of types: the ladder serves the first, closely the second
USUAL = 0.75  # the quantile of contracts that it serves closely
MARGIN = 3  # the ladder reaches efforts that cost this many times what accuracy could earn
FAR_NOISIER = 3  # times the median error, from which on a contract is doubted
ROWS = 8192  # contracts answered at once


@dataclass(frozen=True)
class Negligible:
    """A gain for which a decision stays truthful: a `share` of a contract's net stake."""

    share: float
    wage: float

    def of(self, money: Tensor, cost: Tensor | float = 0.0) -> Tensor:
        return self.share * (cost + (money - self.wage).abs())


def find_responder(
    agent: Bidder, bids: Tensor, negligible: Negligible, precision: float, rng: np.random.Generator
) -> Responder:
    """Best responses to the contracts that `bids` get."""
    payoff, game, evaluator = agent.payoff, agent.game, agent.payoff.evaluator
    if exact := exact_responder(payoff):
        return exact
    size, observations, truths = _sample_sizes(agent, precision)
    design = choose_design_points(agent, bids, size, rng)
    if design is None:
        return Obedient()

    def draw_nodes() -> Nodes:
        sizes = design.situations, observations, truths, design.opponents
        return replace(Nodes.draw(payoff, *sizes, rng), matched=True)

    def prepare(effort_grid: EffortGrid) -> tuple[Tensor, Tensor, ReportTable | None]:
        """W with honest reports, a gain that is too small to matter, and any better reports."""
        honest = _earnings(design, effort_grid, nodes, _honest(game))
        small = negligible.of(effort_grid.interpolate(honest, design.features[:, :1])[:, 0])
        if not may_misreport:
            return honest, small, None
        likely = likely_reports(agent, rng)
        table = best_reports(payoff, design, effort_grid, likely, small, precision, rng)
        return honest, small, table

    may_misreport = not (evaluator.honest_is_best or game.mechanism.verifies_work)
    nodes = draw_nodes()
    effort_grid = _effort_grid(agent, design, nodes)
    honest, small, table = prepare(effort_grid)
    if table and table.has_kinks:
        effort_grid = effort_grid.finer()
        honest, small, table = prepare(effort_grid)
    rules: list[Rule] = []
    if table:
        rules.append(lambda _, point: table.reporter(point, agent.signal.estimate))
    if may_misreport and evaluator.needs_others and game.mechanism.takes_bids:
        # Not only from the table: it jumps between clusters, which a regression cannot undo.
        for base in [_honest(game), *rules]:
            if bias := best_report_bias(design, effort_grid, draw_nodes(), base, small):
                rules.append(bias)
    added = (_earnings(design, effort_grid, nodes, rule) - honest for rule in rules)
    gains = [fit_locally(design, gain) for gain in added]
    fit = evaluator if isinstance(evaluator, ClosedForm) else fit_locally(design, honest)
    return NumericalResponder(payoff, design, effort_grid, fit, rules, gains, negligible)


def _sample_sizes(agent: Bidder, precision: float) -> tuple[int, float, int]:
    """The situations of a prototype, and the observations and truths in each."""
    evaluator, observations = agent.payoff.evaluator, OBSERVATIONS * precision
    if not evaluator.needs_others:
        return 1, observations * (IF_RANDOM_PAYMENTS if evaluator.noisy else 1), TRUTHS
    if not agent.game.mechanism.takes_bids:  # all prototypes are alike, and so pool their markets
        return 1, observations, TRUTHS
    # Each situation needs enough nodes to match the moments of the rivals' noise.
    needed = NODES_PER_MOMENT * agent.game.economy.agents / FEWEST_WEIGHTED
    each = max(FEWEST_WEIGHTED, 2 ** math.ceil(math.log2(needed)))
    return max(1, round(SITUATIONS * precision * FEWEST_WEIGHTED / each)), each, FEWEST_WEIGHTED


def _honest(game: Game) -> Rule:
    return lambda described, point: game.economy.signal.estimate


class Obedient:
    """For an agent that the search never saw hired. It does as asked, and expects nothing."""

    misreports = False

    def error_bound(self, offers: Offers) -> Tensor:
        return torch.zeros_like(offers.bids)

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        return Response(offers.contracts.hired, offers.contracts.effort), torch.zeros_like(types)


@dataclass(frozen=True)
class NumericalResponder:
    payoff: Payoff
    design: DesignPoints
    effort_grid: EffortGrid
    honest: LocalFit | ClosedForm  # gives W on each rung with honest reports
    rules: list[Rule]  # for reports that may do better
    gains: list[LocalFit]  # what each of them adds to W
    negligible: Negligible

    @property
    def misreports(self) -> bool:
        return bool(self.rules)

    @cached_property
    def error_bounds(self) -> Tensor:
        """[prototypes]: how far W may be off, for contracts that are far noisier than most.

        Scored against peers who hardly work, a payment can vary a million times more than it is
        worth. The search would chase that noise, so there a gain must exceed the doubt.
        """
        if isinstance(self.honest, ClosedForm):
            return torch.zeros(len(self.design), dtype=torch.float64)
        excess = self.honest.errors - FAR_NOISIER * self.honest.errors.median()
        return critical_t(NEIGHBOURHOODS[0], tests=2) * excess.clamp(min=0)

    def error_bound(self, offers: Offers) -> Tensor:
        return self.error_bounds[self.design.nearest(features(self.payoff.evaluator, offers))]

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        parts = [
            self._best(types[start : start + ROWS], offers[start : start + ROWS], deviations)
            for start in range(0, max(len(types), 1), ROWS)
        ]
        money, accept, effort, choice, *where = map(torch.cat, zip(*parts, strict=True))
        reporter = self._reporter(choice, *where) if choice.any() else None
        return Response(accept, effort, reporter), money

    def _best(self, types: Tensor, offers: Offers, deviations: DeviationSet) -> tuple[Tensor, ...]:
        game, effort_grid, asked = self.payoff.game, self.effort_grid, offers.contracts.effort
        described = features(self.payoff.evaluator, offers)
        point = self.design.nearest(described)[:, 0]
        if isinstance(self.honest, ClosedForm):
            honest = _by_formula(self.honest, offers.contracts, effort_grid)
        else:
            honest = self.honest(described, point)

        def cost(effort: Tensor) -> Tensor:
            return game.economy.cost(effort, types.expand_as(effort))

        effort, choice = asked, torch.zeros_like(types, dtype=torch.long)
        money = effort_grid.interpolate(honest, effort) - cost(effort)
        error_bound = self.error_bounds[point, None]
        negligible = self.negligible.of(money, cost(effort)) + error_bound
        gains = self.gains if DeviationSet.REPORT in deviations else []
        curves = [honest, *(honest + gain(described, point) for gain in gains)]
        for number, curve in enumerate(curves):
            options = [(asked, effort_grid.interpolate(curve, asked) - cost(asked))]
            if DeviationSet.EFFORT in deviations and not game.mechanism.verifies_work:
                options.append(effort_grid.best_effort(curve, cost))
            for tried, earned in options:
                better = earned > money + negligible
                effort, money = tried.where(better, effort), earned.where(better, money)
                choice = choice.masked_fill(better, number)
        accept = torch.ones_like(types, dtype=torch.bool)
        if DeviationSet.PARTICIPATION in deviations:
            accept = (
                money >= -game.decline_fee - self.negligible.of(money, cost(effort)) - error_bound
            )
        money = (money - error_bound).where(accept, -game.decline_fee)
        return money, accept, effort, choice, described, point

    def _reporter(self, choice: Tensor, described: Tensor, point: Tensor) -> Reporter:
        """Honest reports where `choice` [n, 1] is 0, and elsewhere those of the chosen rule."""

        def report(effort: Tensor, seen: Tensor) -> Tensor:
            reports = self.payoff.game.economy.signal.estimate(effort, seen)
            for number, rule in enumerate(self.rules, start=1):
                reports = rule(described, point)(effort, seen).where(choice == number, reports)
            return reports

        return report


def _by_formula(formula: ClosedForm, contracts: Contracts, effort_grid: EffortGrid) -> Tensor:
    """W [n, rungs]. Where contracts ignore the rivals, the same few fill many rows."""
    terms = torch.cat(list(contracts), 1).numpy()
    _, first, which = np.unique(terms.view("V32"), return_index=True, return_inverse=True)
    efforts = effort_grid.efforts.expand(len(first), -1)[..., None]
    distinct = contracts[torch.from_numpy(first), None]
    return formula.honest_mean(distinct, efforts)[which.ravel(), :, 0]


def _effort_grid(agent: Bidder, design: DesignPoints, nodes: Nodes) -> EffortGrid:
    """Efforts up to the requested ones, and to all that the payment could ever make worthwhile.

    No effort can add more than the highest payment less the mean payment without effort.
    """
    payoff, economy = agent.payoff, agent.game.economy
    levels = tensor(np.geomspace(1e-4, HIGHEST_LEVEL, 200))
    efforts, found = economy.signal.prior_effort * levels.expm1(), []
    for part in nodes.parts():
        idle, exact = (
            _prospect(design, part, nodes[part], effort, economy.signal.estimate)
            for effort in (0 * efforts[0], efforts[-1])
        )
        highest = idle.payments.amax((0, 1)).maximum(exact.payments.amax((0, 1)))
        found.append(highest - payoff.sure_payment(idle))
    prizes = torch.cat(found)

    def affordable(quantile: float, prize: Tensor) -> float:
        cost = economy.cost(efforts, agent.group.types.ppf(tensor(quantile)).expand_as(efforts))
        return float(levels[min(int((cost <= MARGIN * prize).sum()), len(levels) - 1)])

    asked = (design.contracts.effort / economy.signal.prior_effort).log1p()
    usual = max(affordable(CHEAP, prizes.quantile(USUAL)), float(asked.median()))
    top = max(affordable(CHEAPEST, prizes.max()), float(asked.max()))
    return EffortGrid.up_to(economy.signal.prior_effort, usual, top)


def _earnings(design: DesignPoints, effort_grid: EffortGrid, nodes: Nodes, rule: Rule) -> Tensor:
    """W [prototypes, rungs], on the same nodes and lots for every rung."""
    payoff, signal, parts = nodes.payoff, nodes.payoff.game.economy.signal, []
    for part in nodes.parts():
        theirs, reporter, grid_points = nodes[part], rule(*design.described(part)), []
        for effort in effort_grid.efforts:
            ahead = _prospect(design, part, theirs, effort, reporter)
            given = payoff.certainty_equivalent(ahead.payments, ahead.chances)
            grid_points.append(torch.stack([given, ahead.seen, ahead.weights]))
        parts.append(torch.cat(grid_points, -1))
    given, seen, weights = map(design.by_point, torch.cat(parts, 2))
    weights = weights / design.size
    if not isinstance(signal, Gaussian):  # counts are lumpy, but their mean is known
        given = _controlled(given, seen - signal.mean, weights)
    return payoff.certainty_equivalent(given, weights)


def _controlled(values: Tensor, control: Tensor, weights: Tensor) -> Tensor:
    """`values` [draws, ...], with a `control` variate whose true mean is 0."""
    mean = (weights * control).sum(0)
    centred = control - mean
    slope = (weights * centred * values).sum(0) / (weights * centred**2).sum(0)
    return values - slope.nan_to_num(0.0, 0.0, 0.0) * mean


def _prospect(
    design: DesignPoints, part: slice, nodes: Nodes, effort: Tensor, reporter: Reporter
) -> Prospect:
    """What one `effort` may bring in some of the prototypes' situations."""
    contracts, others = design.at(part)
    effort = effort.expand_as(contracts.effort)
    return nodes.payoff.prospect(contracts, effort, reporter, nodes, others)
