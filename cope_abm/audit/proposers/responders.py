"""Best responses to a contract: whether to accept it, what efforts to exert, and how to report."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from torch import Tensor
from torch.special import ndtr

from cope_abm.audit.proposers.bench import Style
from cope_abm.audit.proposers.design_points import DesignPoints, features
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.labels import Bound
from cope_abm.audit.proposers.local_regression import SPANS, LocalFit
from cope_abm.audit.stakes import Negligible, stake
from cope_abm.economy import Power
from cope_abm.economy.demand import demand
from cope_abm.economy.numerics import TINY
from cope_abm.economy.significance import critical_t
from cope_abm.market.evaluators.closed_forms import ClosedForm, PlainScore
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Reporter, Response, View

ROUNDING = 1e-12  # of the money in a contract; within it an agent is indifferent, and accepts
SAME_EFFORT = 1e-7  # relative; so near the request, the difference is a solver's error
CHEAPEST = 1e-15  # of the highest bid; a type of exactly 0 would work without bound
# Times the median error. Each error is a median of 16 residuals, so among 256 equally noisy points
# chance alone passes 2.3 times the truth once in a hundred audits. Only what lies beyond counts.
FAR_NOISIER = 3
LARGEST = 10  # times the median stake: up to there, a contract may be as much noisier
ROWS = 8192  # contracts answered at once


class Responder:
    """This base class does as it is asked and expects nothing, as one who is never hired."""

    styles: Sequence[Style] = (Style(),)
    """Those that it chooses from. The first is even effort with honest reports."""
    highest_effort: float | None = None
    """The most that it tries, or None if it integrates nothing numerically."""
    whole_batches = False
    """Whether it looked for ways to treat the questions of a batch unlike."""
    bound: Bound | None = None
    """On labels, where it is known how far its responses may fall short."""

    def error_bounds(self, view: View) -> Tensor:
        """How far the payoff [n, 1] may be off, where that is unusually far. `best` deducts it."""
        return torch.zeros_like(view.bids)

    @property
    def largest_error_bound(self) -> float:
        return 0.0

    def hidden_loss(self, view: View, free: Collection[str]) -> Tensor:
        """What it may lose [n, 1] by accepting offers, where their worth is lost in noise."""
        return torch.zeros_like(view.bids)

    def best(self, view: View, free: Collection[str]) -> tuple[Response, Tensor]:
        """The best response to offers [n, 1] in the `free` decisions, and the money it expects."""
        contracts = view.contracts
        return Response(contracts.hired, contracts.effort[..., None]), torch.zeros_like(view.types)


@dataclass(frozen=True)
class ExactResponder(Responder):
    """Under π + S − K·loss the Bayes estimate is best, and the effort minimises K·h(q) + θ·qᵖ/p."""

    score: PlainScore

    @staticmethod
    def of(payoff: Payoff) -> "ExactResponder | None":
        """None where a best response takes a search."""
        score, game = payoff.evaluator, payoff.game
        if not isinstance(score, PlainScore):
            return None
        effort_is_known = isinstance(game.economy.cost, Power) or not game.is_free("effort")
        report_is_known = not game.is_free("report") or score.honest_is_best
        return ExactResponder(score) if effort_is_known and report_is_known else None

    def best(self, view: View, free: Collection[str]) -> tuple[Response, Tensor]:
        game, contracts, effort = self.score.game, view.contracts, view.contracts.effort
        cost, signal = game.economy.cost, game.economy.signal
        if "effort" in free and isinstance(cost, Power):
            unit_cost = view.types.clamp(min=CHEAPEST * game.bid_range.high) / contracts.penalty
            best = demand(signal, unit_cost, cost.exponent).where(contracts.penalty > 0, 0.0)
            effort = best.where((best - effort).abs() > SAME_EFFORT * effort, effort)
        value = self.score.honest_terms(contracts, effort) - cost(effort, view.types)
        accept = torch.ones_like(value, dtype=torch.bool)
        if "participation" in free:
            rounding = ROUNDING * (contracts.fee.abs() + contracts.bonus.abs())
            accept = value >= -game.decline_fee - rounding
        return Response(accept, effort[..., None]), value.where(accept, -game.decline_fee)


@dataclass(frozen=True)
class NumericalResponder(Responder):
    """Picks the style and the effort with the highest W − C, and accepts if that beats declining.

    A local regression on the contract's terms carries W from the design points to any offer.
    """

    payoff: Payoff
    design: DesignPoints
    grid: EffortGrid
    honest: LocalFit  # W on the grid, in the first style
    added: Sequence[LocalFit]  # what each further style adds to that
    noise: Tensor  # [P]: the standard error of the first, as it was sampled
    negligible: Negligible
    styles: Sequence[Style] = Responder.styles
    whole_batches: bool = False
    bound: Bound | None = None
    level_errors: Tensor | None = None  # [P]: the standard error of the fit to the first

    @property
    def highest_effort(self) -> float:  # type: ignore[override]
        return float(self.grid.efforts[-1])

    @property
    def largest_error_bound(self) -> float:
        return float(self._error_bounds.max())

    def error_bounds(self, view: View) -> Tensor:
        return self._error_bounds[self.design.nearest(features(self.payoff, view))]

    def hidden_loss(self, view: View, free: Collection[str]) -> Tensor:
        """A surplus m with a normal error s hides s·φ(m/s) − m·Φ(−m/s), the normal loss function.

        The few contracts with an error bound are left out. The verdict names them as blind spots.
        """
        if self.level_errors is None or "participation" not in free:
            return super().hidden_loss(view, free)
        money, accept, _, _, points = self.choose(view, free)
        surplus, error = money + self.payoff.game.decline_fee, self.level_errors[points, None]
        z = surplus / (error + TINY)
        hidden = error * (-(z**2) / 2).exp() / math.sqrt(2 * math.pi) - surplus * ndtr(-z)
        return hidden * accept * (self._error_bounds[points, None] == 0)

    def best(self, view: View, free: Collection[str]) -> tuple[Response, Tensor]:
        starts = range(0, max(len(view.types), 1), ROWS)
        parts = [self.choose(view[start : start + ROWS], free) for start in starts]
        money, accept, effort, choice, points = map(torch.cat, zip(*parts, strict=True))
        used = [self.styles[number] for number in choice.unique()]
        width = max((len(style.spread) for style in used), default=1)
        spreads = torch.stack([style.spread[:width].expand(width) for style in self.styles])
        reporter = self._reporter(view, choice, points) if any(one.rule for one in used) else None
        return Response(accept, effort[..., None] * spreads[choice], reporter), money

    def choose(self, view: View, free: Collection[str]) -> tuple[Tensor, ...]:
        """Each offer's payoff, acceptance, effort and style [n, 1], and its design point [n]."""
        game = self.payoff.game
        asked = view.contracts.effort
        described = features(self.payoff, view)
        points = self.design.nearest(described)[:, 0]
        curves = self.curves(view, described, points)
        effort = asked
        choice = torch.zeros_like(asked).long()
        error = self._error_bounds[points, None]
        cost = game.cost(asked[..., None], view.types)
        money = self.grid.interpolate(curves[0], asked) - cost
        negligible = self.negligible.of(money, cost) + error
        for number, (style, curve) in enumerate(zip(self.styles, curves, strict=True)):
            options = []
            if number and len(style.spread) == 1 and "report" in free:
                options.append((asked, self.grid.interpolate(curve, asked) - cost))
            if "effort" in free and (style.rule is None or "report" in free):
                options.append(self.grid.best_effort(curve, partial(style.cost, game, view.types)))
            for tried, earned in options:
                better = earned > money + negligible
                effort, money = tried.where(better, effort), earned.where(better, money)
                choice = choice.masked_fill(better, number)

        accept = torch.ones_like(asked, dtype=torch.bool)
        if "participation" in free:
            slight = self.negligible.of(money, game.cost(effort[..., None], view.types))
            # Declining on noise alone would bring the whole pay's noise into the measurement.
            unsure = self.honest.errors[points, None] * self.payoff.evaluator.noisy
            accept = money >= -game.decline_fee - slight - error.maximum(unsure)
        return (money - error).where(accept, -game.decline_fee), accept, effort, choice, points

    def curves(self, view: View, described: Tensor, points: Tensor) -> list[Tensor]:
        """W [n, grid points] in each style. Honest work may have a formula."""
        if isinstance(formula := self.payoff.evaluator, ClosedForm):
            efforts = self.grid.efforts.expand(len(points), -1)[..., None]
            honest = formula.honest_mean(view.contracts, efforts)
        else:
            honest = self.honest(described, points)
        return [honest, *(honest + added(described, points) for added in self.added)]

    @cached_property
    def _error_bounds(self) -> Tensor:
        """[P]: how far W may be off, for contracts that are far noisier than most.

        Scored against peers who hardly work, a payment can vary a million times more than it is
        worth. The search would chase that noise, so there a gain must exceed a two-sided confidence
        bound, t·(error − FAR_NOISIER·usual error). The usual error is the median one, or more for a
        larger stake. For all other contracts the bound is 0.
        """
        design, asked = self.design, self.design.view.contracts.effort
        nearby = design.nearest(design.features, SPANS[0])
        errors = self.honest.errors.minimum(self.noise[nearby].amax(1))  # a misfit is no noise
        cost = self.payoff.game.cost(asked[..., None], design.view.types)
        size = stake(cost, self.grid.interpolate(self.honest.fitted, asked) - cost)[:, 0]
        larger = (size / size.median()).nan_to_num(1.0).clamp(1, LARGEST)
        excess = (errors - FAR_NOISIER * larger * self.honest.errors.median()).clamp(min=0)
        return critical_t(SPANS[0], tests=2) * excess * (not self.payoff.evaluator.exact)

    def _reporter(self, view: View, choice: Tensor, points: Tensor) -> Reporter:
        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            reports = self.payoff.game.economy.signal.estimate(efforts, seen).clone()
            for number, style in enumerate(self.styles):
                if style.rule and (rows := choice[:, 0] == number).any():
                    reporter = style.rule(view[rows], points[rows])
                    own = efforts[(0,) * (efforts.ndim - 3)][rows], seen[..., rows, :, :]
                    reports[..., rows, :, :] = reporter(*own)
            return reports

        return report
