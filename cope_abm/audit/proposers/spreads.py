"""Proposes to spread the effort unevenly over the questions of a batch."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.bench import Bench, Rule, Style
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.local_regression import fit_locally
from cope_abm.economy.numerics import tensor

COUNTS = 6  # of questions that get all the effort, which are tried
GRADED = 3  # spreads in proportion to each position's worth, for so many prices of effort
MOST_STYLES = 6  # that go on to be measured closely
SCREEN = 0.25  # times the usual work
NEAR = 0.02  # of the cost: so little behind on that rough screen, a plan may still be the best

Plan = tuple[Tensor, Style]
"""An effort, and the style in which it is spent."""


def uneven_spreads(bench: Bench, grid: EffortGrid, rule: Rule | None, alike: bool) -> list[Tensor]:
    """Shares [questions], of which the largest is 1.

    Some leave the least valuable positions out. Unless the positions are `alike`, others give each
    the effort that would be best if it alone changed.
    """
    count, spreads = bench.payoff.questions, []
    rank = torch.arange(count)
    if not alike:
        worth = _worth_by_position(bench, grid, rule)
        rank = (worth[:, grid.usual - 1] - worth[:, 0]).argsort(descending=True).argsort()
        spreads = [_graded(bench, grid, worth, top) for top in grid.some(GRADED)]
    few = np.geomspace(1, count / 2, COUNTS // 2).round()
    kept = sorted({*few, *(count - few)} - {0, count})
    return [one for one in spreads if one.min() < 1] + [(rank < n).double() for n in kept]


def best_plans(
    bench: Bench, plans: Sequence[Plan], added: Tensor | None = None
) -> tuple[list[int], Tensor]:
    """The plans that are best, or nearly, for the types at the design points, the commonest first.

    Also returns the payoff [P, plans] of each, from a rough sample. What their rules add to
    honest reports is part of that sample, unless it is known to be `added` [plans].
    """
    nodes, game, types = bench.nodes(SCREEN), bench.payoff.game, bench.design.view.types
    efforts = [effort * style.spread for effort, style in plans]
    rules = [style.rule if added is None else None for _, style in plans]
    paid = [bench.sure([rule], q[None], nodes) for q, rule in zip(efforts, rules, strict=True)]
    costs = torch.cat([game.cost(q, types) for q in efforts], 1)
    payoffs = fit_locally(bench.design, torch.cat(paid, 1)[..., 0]).fitted - costs
    payoffs = payoffs if added is None else payoffs + added
    plain = torch.tensor([style.rule is None and len(style.spread) == 1 for _, style in plans])
    best, choice = payoffs.masked_fill(plain, -torch.inf).max(1)
    close = best >= payoffs.amax(1) - NEAR * costs.gather(1, payoffs.argmax(1, keepdim=True))[:, 0]
    chosen, counts = choice[close].unique(return_counts=True)
    return chosen[counts.argsort(descending=True, stable=True)].tolist(), payoffs


def _worth_by_position(bench: Bench, grid: EffortGrid, rule: Rule | None) -> Tensor:
    """W [questions, grid points] if one question gets that effort, and the rest a usual one."""
    alone = torch.eye(bench.payoff.questions, dtype=torch.bool)[:, None]
    usual = bench.design.view.contracts.effort.median().maximum(grid.efforts[1])
    efforts = grid.efforts[:, None].where(alone, usual)
    found = bench.sure([rule], efforts.flatten(0, 1), bench.nodes(2 * SCREEN))
    return found.mean(0).view(len(alone), -1)


def _graded(bench: Bench, grid: EffortGrid, worth: Tensor, top: Tensor) -> Tensor:
    """The best effort for each position, at the price at which the highest of them is `top`."""
    cost, theta = bench.payoff.game.economy.cost, bench.payoff.role.law.ppf(tensor(0.5))
    beside = top * tensor([0.99, 1.01])
    below, above = (grid.interpolate(worth, one.expand(len(worth), 1)) for one in beside)
    price = (above - below).max() / cost(beside, theta.expand(2)).diff()
    best, _ = grid.best_effort(worth, lambda effort: price * cost(effort, theta.expand_as(effort)))
    return (best[:, 0] / best.max()).nan_to_num(1.0)
