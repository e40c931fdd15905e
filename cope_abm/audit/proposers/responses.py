"""The search for best responses: which proposers are asked, and how closely W is then measured."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.batch_form import batch_form
from cope_abm.audit.proposers.bench import Bench, Rule, Style
from cope_abm.audit.proposers.design_points import PARTS, choose_design_points
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.labels import propose_on_labels
from cope_abm.audit.proposers.leans import Lean, propose_lean
from cope_abm.audit.proposers.local_regression import fit_locally
from cope_abm.audit.proposers.plain import likely_reports
from cope_abm.audit.proposers.planner import propose_planning
from cope_abm.audit.proposers.report_search import propose_jumps
from cope_abm.audit.proposers.responders import ExactResponder, NumericalResponder, Responder
from cope_abm.audit.proposers.spreads import MOST_STYLES, best_plans, uneven_spreads
from cope_abm.audit.stakes import NEGLIGIBLE, Negligible
from cope_abm.economy.numerics import TINY
from cope_abm.market.payoff import Payoff

LEAN_EFFORTS, PLANNED_EFFORTS = 3, 1  # beside the requested one, at which those are tried
ROUNDS = (2, 6, 24)  # the work of each, until the noise in W costs a best response little
LITTLE = 0.01  # of what it gains


def find_responder(
    payoff: Payoff, bids: Tensor, negligible: Negligible, precision: float, rng: np.random.Generator
) -> Responder:
    """Best responses to the contracts that `bids` [B] get. The mechanism is only ever called.

    `precision` multiplies the numbers of nodes. A decision stays truthful unless another adds more
    than is `negligible`.
    """
    if exact := ExactResponder.of(payoff):
        return exact
    if (design := choose_design_points(payoff, bids, precision, rng)) is None:
        return Responder()
    # A payment may be undefined for some reports, as a log score is below 0. Those are not chosen.
    game = payoff.game
    bench = Bench(payoff.forgiving(), design, precision, rng)
    form = batch_form(payoff)
    # Unless the pay is a sum of like terms, it may reward treating the questions unlike.
    risky = payoff.utility.risk_aversion > 0 and payoff.questions > 1
    coupled = not (form.adds_up and form.alike) or risky
    grid = bench.worthwhile_efforts(steep=not form.pairwise)
    asked = design.view.contracts.effort.median()[None]
    paid = fit_locally(design, bench.sure([None], asked[:, None], bench.nodes(0.25))[..., 0]).fitted
    small = negligible.of(paid, game.cost(asked, design.view.types))[:, 0] + TINY

    styles, bound, shape = [Style()], None, None
    misreports = game.is_free("report") and not payoff.evaluator.honest_is_best
    if misreports and not game.on_labels:
        grid, rules = _rules_for_numbers(bench, grid, asked, small, coupled)
        styles += [Style(rule) for rule in rules]
    spreads = []
    if coupled and game.is_free("effort"):
        spreads = uneven_spreads(bench, grid, styles[-1].rule, form.alike)
    if misreports and game.on_labels:
        found, bound, shape = propose_on_labels(bench, grid, spreads, form, small)
        styles += found
    elif spreads:
        styles += _best_spreads(bench, grid, spreads, styles)
    if misreports and coupled and bound is None:
        styles += _planned(
            bench, torch.cat([asked, grid.some(PLANNED_EFFORTS)]).unique(), styles, small
        )
    return replace(
        _measured(bench, grid, styles, negligible, shape),
        payoff=payoff,
        whole_batches=coupled,
        bound=bound,
    )


def _rules_for_numbers(
    bench: Bench, grid: EffortGrid, asked: Tensor, negligible: Tensor, coupled: bool
) -> tuple[EffortGrid, list[Rule]]:
    """A lean, and jumps from it. Those may call for a finer grid of efforts."""
    efforts = torch.cat([grid.efforts[1:2], grid.some(LEAN_EFFORTS), asked[asked > 0]]).unique()
    lean = propose_lean(bench, efforts if len(grid) > 1 else asked, negligible, coupled)
    likely = likely_reports(bench.payoff, bench.rng)
    table = propose_jumps(bench, grid, lean, likely, negligible)
    if table and table.has_kinks and bench.payoff.questions == 1:  # a batch would take many minutes
        grid = grid.finer()
        table = propose_jumps(bench, grid, lean, likely, negligible)
    if table and (coupled or lean):  # copies of a question, or clusters of contracts, may mislead
        table = table if bench.confirms(table, lean, efforts, negligible) else None
    return grid, [rule for rule in (lean, table) if rule]


def _best_spreads(
    bench: Bench, grid: EffortGrid, spreads: list[Tensor], even: list[Style]
) -> list[Style]:
    """Each with honest reports, and with the last rule that was found."""
    rules = dict.fromkeys([None, even[-1].rule])
    styles = [Style(rule, spread) for spread in spreads for rule in rules]
    plans = [(effort, style) for style in [*styles, *even] for effort in grid.efforts]
    chosen = dict.fromkeys(plans[number][1] for number in best_plans(bench, plans)[0])
    return [style for style in chosen if style in styles][:MOST_STYLES]


def _planned(bench: Bench, efforts: Tensor, styles: list[Style], negligible: Tensor) -> list[Style]:
    """The planner, on top of the best rule for even effort, and with the best spread too."""
    even = [style.rule for style in styles if len(style.spread) == 1]
    earned = bench.sure(even, efforts[:, None], bench.nodes(0.5)) / negligible[:, None, None]
    style = propose_planning(bench, even[int(earned.mean((0, 1)).argmax())], efforts, negligible)
    uneven = [one.spread for one in styles if len(one.spread) > 1][:1]
    return [style, *(replace(style, spread=spread) for spread in uneven)] if style else []


def _measured(
    bench: Bench,
    grid: EffortGrid,
    styles: list[Style],
    negligible: Negligible,
    shape: Tensor | None,
) -> NumericalResponder:
    """W for all `styles`, on more nodes until a part of them would lead to much the same play.

    Where the `shape` [styles, grid points] of W is known, only its level is sampled.
    """
    payoff, design = bench.payoff, bench.design
    free = [name for name in ("participation", "effort", "report") if payoff.game.is_free(name)]

    def responder(curves: Tensor, negligible: Negligible) -> NumericalResponder:
        honest, *added = (fit_locally(design, x, payoff.evaluator.noisy) for x in curves)
        return NumericalResponder(payoff, design, grid, honest, added, noise, negligible, styles)

    total, eager = torch.zeros(()), replace(negligible, share=0.0)
    for number, work in enumerate(ROUNDS, 1):
        total = total + work * _curves(bench, grid, styles if shape is None else styles[:1], work)
        parts = total / sum(ROUNDS[:number])
        if shape is not None:
            honest = shape[0] + (parts - shape[0]).mean(-1, keepdim=True)
            added = (shape[1:, None] - shape[0]).expand(PARTS, -1, len(design), -1)
            parts = torch.cat([honest, added], 1)
        noise = (parts[:, 0].var(0).mean(-1) / PARTS).sqrt()
        ones = [responder(part, eager) for part in parts]
        found = replace(responder(parts.mean(0), negligible), level_errors=_level_errors(ones))
        if number == len(ROUNDS):
            break
        best, plain = (found.choose(design.view, some)[0] for some in (free, ()))
        loss = _noise_loss(found, ones, free) + NEGLIGIBLE * found.hidden_loss(design.view, free)
        small = negligible.of(
            best, payoff.game.cost(design.view.contracts.effort[..., None], design.view.types)
        )
        usual_gain = (best - plain).mean()
        loss = loss + found.error_bounds(design.view).clamp(max=usual_gain)  # which it forgoes
        if (loss / (small / 2 + LITTLE * usual_gain + TINY)).mean() <= 1:
            break
    return found


def _curves(bench: Bench, grid: EffortGrid, styles: list[Style], work: float) -> Tensor:
    """[PARTS, styles, P, grid points]: W in the first style, and what each other adds to that."""
    efforts, nodes = grid.efforts[:, None], bench.nodes(work)
    honest = bench.parts([None], efforts, nodes)[..., 0]

    def added(style: Style) -> Tensor:
        if isinstance(style.rule, Lean) and len(style.spread) == 1:
            return style.rule.added(bench, grid.efforts, nodes)
        if not style.slowness:
            return bench.parts([style.rule], efforts * style.spread, nodes)[..., 0] - honest
        few = bench.nodes(work / style.slowness)
        own, plain = (bench.parts([x.rule], efforts * x.spread, few) for x in (style, styles[0]))
        return (own - plain)[..., 0]

    return torch.stack([honest, *map(added, styles[1:])], 1)


def _level_errors(parts: list[NumericalResponder]) -> Tensor:
    """The standard error [P] of the fitted W of honest work, around the requested effort."""
    design, grid = parts[0].design, parts[0].grid
    curves = [one.curves(design.view, design.features, torch.arange(len(design))) for one in parts]
    around = grid.nearest(design.view.contracts.effort) + torch.arange(-1, 2)
    variances = torch.stack([honest for honest, *_ in curves]).var(0) / PARTS
    return variances.gather(1, around.clamp(0, len(grid) - 1)).mean(1).sqrt()


def _noise_loss(
    whole: NumericalResponder, parts: list[NumericalResponder], free: list[str]
) -> Tensor:
    """What noise costs the best response [P, 1], from how far the parts' own fall short of it."""
    design, game = whole.design, whole.payoff.game
    view, points = design.view, torch.arange(len(design))
    curves = torch.stack(whole.curves(view, design.features, points))
    spreads = torch.stack([style.spread.expand(whole.payoff.questions) for style in whole.styles])
    earned = []
    for one in [replace(whole, negligible=parts[0].negligible), *parts]:
        _, accept, effort, choice, _ = one.choose(view, free)
        paid = whole.grid.interpolate(curves[choice[:, 0], points], effort)
        money = paid - game.cost(effort[..., None] * spreads[choice], view.types)
        earned.append(money.where(accept, -game.decline_fee))
    return (earned[0] - torch.stack(earned[1:]).mean(0)) / (PARTS - 1)
