"""Proposes ways to work on labels, and bounds what any other way could add.

A pay table gives the best reports after each effort. Each such rule is frozen, so that its W stays
smooth in the effort. Where the table is only an approximation, every map from seen to reported
labels is tried as well, and the planner looks after the patterns that rules commonly fine.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.audit.proposers.batch_form import Form
from cope_abm.audit.proposers.bench import Bench, Style
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.pay_tables import Answering, Best, Enumeration, PayTable, pay_table
from cope_abm.audit.proposers.planner import Planner
from cope_abm.audit.proposers.spreads import MOST_STYLES, Plan, best_plans
from cope_abm.audit.stakes import NEGLIGIBLE
from cope_abm.economy.numerics import tensor
from cope_abm.market.strategy import Reporter, View

MOST_MAPS = 256  # which is all of them up to four classes
MAPPED_EFFORTS = 2  # above 0, at which each is tried
CONFIRMING = 4  # times the usual work, since a rule may change only one label in a thousand


class Bound(NamedTuple):
    """What the proposals may fall short of the best response, in the mean over types."""

    slack: float
    binding: bool
    """Whether a large slack leaves the verdict open. It does not where ties may have caused it."""


@dataclass(frozen=True, eq=False)
class Frozen:
    """A `Rule` that answers alike after any effort."""

    answering: Answering

    def __call__(self, view: View, points: Tensor) -> Reporter:
        return lambda efforts, seen: self.answering(seen)


def propose_on_labels(
    bench: Bench, grid: EffortGrid, spreads: Sequence[Tensor], form: Form, negligible: Tensor
) -> tuple[list[Style], Bound | None, Tensor | None]:
    """The styles that are best for some type.

    An exact pay table also gives a bound, and W [1 + styles, grid points] up to a constant, for
    honest work and for each style.
    """
    table, questions = pay_table(bench, form), bench.payoff.questions
    asked = bench.design.view.contracts.effort[0]
    efforts = torch.cat([grid.efforts[: grid.usual], asked]).unique() if len(grid) > 1 else asked
    plans: list[Plan] = []
    bests: list[Best] = []
    gains: list[float] = []
    for spread in [tensor([1.0]), *spreads]:
        for effort in efforts if len(spread) == 1 else efforts[1::2]:
            bests.append(best := table.best((effort * spread).expand(questions)))
            gains.append(best.added(best.answering))
            rule = Frozen(best.answering) if gains[-1] > 0 else None
            plans.append((effort, Style(rule, spread)))
    if not table.exact:
        some = torch.cat([grid.efforts[:1], grid.some(MAPPED_EFFORTS), asked]).unique()
        plans += [(effort, Style(rule)) for rule in _plain_rules(bench) for effort in some]
    added = tensor(gains + [0.0] * len(efforts))
    honest = [(effort, Style()) for effort in efforts]
    chosen, payoffs = best_plans(bench, plans + honest, added if table.exact else None)

    styles: list[Style] = []
    for number in chosen:
        effort, style = plans[number]
        sure = len(style.spread) > 1 or (
            table.exact and _matters(bests[number], gains[number], negligible)
        )
        known = len(styles) == MOST_STYLES or any(_same(style, one, bench) for one in styles)
        if not known and (sure or _gains(bench, style, effort, negligible)):
            styles.append(style)
    if not table.exact:
        rare = Style(_for_rare_patterns(bench, asked))
        return styles + [rare] * _gains(bench, rare, asked[0], negligible), None, None
    slack = _slack(plans, bests, payoffs, styles) + float(negligible.mean()) * (len(grid) > 1)
    bound = Bound(slack, binding=questions == 1 or not isinstance(table, Enumeration))
    return styles, bound, _curves(table, grid, [Style(), *styles])


def _curves(table: PayTable, grid: EffortGrid, styles: list[Style]) -> Tensor:
    """W [styles, grid points], up to a constant."""
    curves = torch.empty(len(styles), len(grid), dtype=torch.float64)
    for column, effort in enumerate(grid.efforts):
        bests = {}
        for row, style in enumerate(styles):
            if (key := tuple(style.spread.tolist())) not in bests:
                bests[key] = table.best((effort * style.spread).expand(table.questions))
            added = bests[key].added(style.rule.answering) if isinstance(style.rule, Frozen) else 0
            curves[row, column] = bests[key].honest + added
    return curves


def _matters(best: Best, gain: float, negligible: Tensor) -> bool:
    """Whether the table itself puts a `gain` above the tolerance, by as much as it may be off."""
    return best.confirmed and bool(NEGLIGIBLE * (2 * gain - best.most) > negligible.mean())


def _gains(bench: Bench, style: Style, effort: Tensor, negligible: Tensor) -> bool:
    return bool(
        style.rule and bench.confirms(style.rule, None, effort[None], negligible, CONFIRMING)
    )


def _same(first: Style, second: Style, bench: Bench) -> bool:
    """Whether they spread the effort alike, and give the same reports on many batches."""
    payoff = bench.payoff
    seen = payoff.game.report_space.trial(bench.nodes(0.1).own[..., 0, :])
    reports = (
        one.rule.answering(seen) if isinstance(one.rule, Frozen) else seen
        for one in (first, second)
    )
    return first.spread.equal(second.spread) and torch.equal(*reports)


def _slack(plans: list[Plan], bests: list[Best], payoffs: Tensor, styles: list[Style]) -> float:
    """For each type, the most that other reports could add to the `styles` after some efforts.

    A plan counts only as far as that could lift its payoff [P, plans] above the best one's.
    """
    slack = torch.zeros(len(payoffs), dtype=torch.float64)
    for number, ((_, style), best) in enumerate(zip(plans, bests, strict=True)):
        own = best.added(best.answering)
        room = payoffs[:, number] - own + best.most - payoffs[:, : len(plans)].amax(1)
        if (room > 0).any() or (own > 0 and (room >= 0).any()):
            kept = (one.rule for one in styles if one.spread.equal(style.spread))
            reached = max([0, *(best.added(x.answering) for x in kept if isinstance(x, Frozen))])
            slack = slack.maximum((room + own - reached).clamp(max=best.most - reached))
    return float(slack.mean())


def _plain_rules(bench: Bench) -> list[Frozen]:
    """Every map, or with many classes the constant ones and the rotations."""
    classes = bench.payoff.game.economy.signal.label_count
    labels = torch.arange(classes, dtype=torch.float64)
    maps = torch.cat([labels[:, None].expand(-1, classes), (labels + labels[1:, None]) % classes])
    if classes**classes <= MOST_MAPS:
        maps = torch.cartesian_prod(*[labels] * classes)
    return [Frozen(lambda seen, one=one: one[seen.long()]) for one in maps if not one.equal(labels)]  # type: ignore[misc]


def _for_rare_patterns(bench: Bench, effort: Tensor) -> Frozen:
    """Honest reports, but planned ones where the labels seen are all equal, or take turns."""
    classes = bench.payoff.game.economy.signal.label_count
    places = torch.arange(bench.payoff.questions)
    patterns = torch.stack(
        [(first + turn * places) % classes for first in range(classes) for turn in (0, 1)]
    ).double()
    planner = Planner(bench, None)(bench.design.view[:1], torch.zeros(1, dtype=torch.long))
    planned = planner(effort.view(1, 1, 1), patterns[:, None, None])[:, 0, 0]

    def answering(seen: Tensor) -> Tensor:
        reports = seen
        for pattern, answers in zip(patterns, planned, strict=True):
            reports = answers.where((seen == pattern).all(-1, keepdim=True), reports)
        return reports

    return Frozen(answering)
