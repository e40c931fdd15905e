"""Best responses to any payment, which is only ever called and never read.

The type enters an agent's payoff through its cost alone:

    payoff = W(contract, q, reporting rule) − C(q, θ),

where W is the certainty equivalent of the payment. So W is integrated once, for some contracts (the
design points), a grid of efforts and a few reporting rules. A local regression on the contract's
terms is the surrogate that carries it over to every other contract, and so to every type and bid.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.closed_form import exact_responder
from cope_abm.audit.responders.design_points import DesignPoints, choose_design_points, features
from cope_abm.audit.responders.effort_grid import EffortGrid
from cope_abm.audit.responders.likely_reports import likely_reports
from cope_abm.audit.responders.local_regression import SPANS, LocalFit, fit_locally
from cope_abm.audit.responders.report_bias import Rule, best_report_bias
from cope_abm.audit.responders.report_table import ReportTable, best_reports
from cope_abm.audit.responders.response import DeviationSet, Offers, Responder, Response
from cope_abm.audit.responders.sure_payments import sample_sizes, sure_payments, worthwhile_efforts
from cope_abm.audit.sampling.nodes import Nodes
from cope_abm.audit.sampling.stakes import Negligible
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder, Game
from cope_abm.market.evaluators import ClosedForm
from cope_abm.market.payoff import Payoff
from cope_abm.market.posterior_nodes import Reporter

# Times the median error. Each error is a median of 16 residuals, so among 256 equally noisy points
# chance alone passes 2.3 times the truth once in a hundred audits. Only what lies beyond counts.
FAR_NOISIER = 3
ROWS = 8192  # contracts answered at once


def find_responder(
    agent: Bidder, bids: Tensor, negligible: Negligible, precision: float, rng: np.random.Generator
) -> Responder:
    """Best responses to the contracts that `bids` [B] get.

    `precision` multiplies the numbers of nodes. A decision stays truthful unless another adds more
    than is `negligible`.
    """
    payoff, game, evaluator = agent.payoff, agent.game, agent.payoff.evaluator
    if exact := exact_responder(payoff):
        return exact
    size, observations, truths = sample_sizes(agent, precision)
    design = choose_design_points(agent, bids, size, rng)
    if design is None:
        return Obedient()

    def draw_nodes() -> Nodes:
        sizes = design.situations, observations, truths, design.opponents
        return replace(Nodes.draw(payoff, *sizes, rng), matched=True)

    def prepare(effort_grid: EffortGrid) -> tuple[Tensor, Tensor, list[ReportTable]]:
        """W with honest reports, a gain that is too small to matter, and any better reports."""
        honest = sure_payments(design, effort_grid, nodes, _honest(game))
        small = negligible.of(effort_grid.interpolate(honest, design.features[:, :1])[:, 0])
        if not may_misreport:
            return honest, small, []
        likely = likely_reports(agent, rng)
        given = payoff, design, effort_grid, likely, small, precision, rng
        tables = [best_reports(*given, "honest")]
        if evaluator.dilution > 1:
            tables.append(copied := best_reports(*given, "copies"))
            if copied and copied.jumps.any():
                tables.append(best_reports(*given, "lies"))
        return honest, small, [table for table in tables if table]

    may_misreport = game.is_free("report") and not evaluator.honest_is_best
    nodes = draw_nodes()
    effort_grid = worthwhile_efforts(agent, design, nodes)
    honest, small, tables = prepare(effort_grid)
    # A finer grid would take a sampled batch many minutes.
    if evaluator.dilution == 1 and any(table.has_kinks for table in tables):
        effort_grid = effort_grid.finer()
        honest, small, tables = prepare(effort_grid)
    rules = [_by_table(game, table) for table in tables]
    tells_of_rivals = evaluator.needs_others and game.mechanism.takes_bids
    if may_misreport and (tells_of_rivals or evaluator.dilution > 1):
        # Not only from the table: it jumps between clusters, which a regression cannot undo.
        for base in [_honest(game), *rules[:1]]:
            if bias := best_report_bias(design, effort_grid, draw_nodes(), base, small):
                rules.append(bias)
    added = (sure_payments(design, effort_grid, nodes, rule) - honest for rule in rules)
    gains = [fit_locally(design, gain) for gain in added]
    fit = evaluator if isinstance(evaluator, ClosedForm) else fit_locally(design, honest)
    return NumericalResponder(payoff, design, effort_grid, fit, rules, gains, negligible)


def _honest(game: Game) -> Rule:
    return lambda described, point: game.economy.signal.estimate


def _by_table(game: Game, table: ReportTable) -> Rule:
    return lambda described, point: table.reporter(point, game.economy.signal.estimate)


class Obedient:
    """For an agent that the search never saw hired. It does as asked, and expects nothing."""

    misreports, highest_effort, largest_error_bound = False, None, 0.0

    def error_bound(self, offers: Offers) -> Tensor:
        return torch.zeros_like(offers.bids)

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        return Response(offers.contracts.hired, offers.contracts.effort), torch.zeros_like(types)


@dataclass(frozen=True)
class NumericalResponder:
    """Picks the rule and the effort with the highest W − C, and accepts if that beats declining."""

    payoff: Payoff
    design: DesignPoints
    effort_grid: EffortGrid
    honest: LocalFit | ClosedForm  # gives W on the grid of efforts, with honest reports
    rules: list[Rule]  # for reports that may do better
    gains: list[LocalFit]  # what each of them adds to W
    negligible: Negligible

    @property
    def misreports(self) -> bool:
        return bool(self.rules)

    @cached_property
    def error_bounds(self) -> Tensor:
        """[P]: how far W may be off, for contracts that are far noisier than most.

        Scored against peers who hardly work, a payment can vary a million times more than it is
        worth. The search would chase that noise, so there a gain must exceed a two-sided confidence
        bound, t·(error − FAR_NOISIER·median error). For all other contracts the bound is 0.
        """
        if isinstance(self.honest, ClosedForm):
            return torch.zeros(len(self.design), dtype=torch.float64)
        excess = self.honest.errors - FAR_NOISIER * self.honest.errors.median()
        return critical_t(SPANS[0], tests=2) * excess.clamp(min=0)

    @property
    def highest_effort(self) -> float:
        return float(self.effort_grid.efforts[-1])

    @property
    def largest_error_bound(self) -> float:
        return float(self.error_bounds.max())

    def error_bound(self, offers: Offers) -> Tensor:
        return self.error_bounds[self.design.nearest(features(self.payoff.evaluator, offers))]

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        deviations = deviations.left_by(self.payoff.game)
        parts = [
            self._best(types[start : start + ROWS], offers[start : start + ROWS], deviations)
            for start in range(0, max(len(types), 1), ROWS)
        ]
        money, accept, effort, choice, *where = map(torch.cat, zip(*parts, strict=True))
        reporter = self._reporter(choice, *where) if choice.any() else None
        return Response(accept, effort, reporter), money

    def _best(self, types: Tensor, offers: Offers, deviations: DeviationSet) -> tuple[Tensor, ...]:
        """Each offer's payoff, acceptance, effort and rule, its features and design point."""
        game, effort_grid, asked = self.payoff.game, self.effort_grid, offers.contracts.effort
        described = features(self.payoff.evaluator, offers)
        point = self.design.nearest(described)[:, 0]
        if isinstance(self.honest, ClosedForm):
            efforts = effort_grid.efforts.expand(len(types), -1)[..., None]
            honest = self.honest.honest_mean(offers.contracts[:, None], efforts)[..., 0]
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
            if DeviationSet.EFFORT in deviations:
                options.append(effort_grid.best_effort(curve, cost))
            for tried, earned in options:
                better = earned > money + negligible
                effort, money = tried.where(better, effort), earned.where(better, money)
                choice = choice.masked_fill(better, number)
        accept = torch.ones_like(types, dtype=torch.bool)
        if DeviationSet.PARTICIPATION in deviations:
            slight = self.negligible.of(money, cost(effort))
            accept = money >= -game.decline_fee - slight - error_bound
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
