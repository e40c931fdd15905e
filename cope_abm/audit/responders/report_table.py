"""The best report for each observation, as a table over contracts and efforts."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.design_points import DesignPoints, far_apart
from cope_abm.audit.responders.effort_grid import EffortGrid
from cope_abm.audit.responders.report_search import ReportSearch
from cope_abm.economy.numerics import tensor
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market.payoff import Payoff
from cope_abm.market.posterior_nodes import Reporter

MOST_CLUSTERS, MOST_CLUSTERS_AMONG_OTHERS = 8, 3  # of contracts, each with a rule of its own
ALIKE = 0.05  # contracts whose terms differ by less than this share take the same rule
PROBED_EFFORTS = 4  # where a first, cheap search looks for any gain at all
PROBED_OBSERVATIONS = 32
OBSERVATIONS, OBSERVATIONS_AMONG_OTHERS = 256, 64  # in the table; each a power of two


@dataclass(frozen=True)
class ReportTable:
    """Reports against rising Bayes estimates, both [clusters, efforts, observations]."""

    space: ReportSpace
    effort_grid: EffortGrid
    cluster: Tensor  # of each design point
    estimates: Tensor
    reports: Tensor
    jumps: Tensor  # where a report leaves the smooth rule, as for a prize
    likely: Tensor = field(default_factory=lambda: tensor([]))  # to be sent exactly, if at all

    @property
    def has_kinks(self) -> bool:
        """Whether a count that repeats is answered by a jump, or by a likely report.

        All of that count's chance then moves from one prize to the next at a single effort, so
        the payoff has a kink there. The effort 0, where every observation repeats, is left out.
        """
        repeats = self.estimates.diff() == 0
        aims = (self.jumps | torch.isin(self.reports, self.likely))[..., 1:]
        return bool((repeats & aims)[:, 1:].any())

    def reporter(self, point: Tensor, estimate: Callable[[Tensor, Tensor], Tensor]) -> Reporter:
        """The rule for contracts whose nearest design points are `point` [n]."""
        count = self.estimates.shape[-1]
        estimates, reports, slopes = (
            table.flatten() for table in (self.estimates, self.reports, self._slopes())
        )

        def report(effort: Tensor, observation: Tensor) -> Tensor:
            belief = estimate(effort, observation)
            row = self.cluster[point, None] * len(self.effort_grid) + self.effort_grid.nearest(
                effort
            )
            entry = _nearest_entry(estimates, (row * count).expand_as(belief), count, belief)
            further = self.space.gap(belief, estimates[entry])
            return self.space.moved(reports[entry], slopes[entry] * further)

        return report

    def _slopes(self) -> Tensor:
        """At each entry, the gentler of the slopes to its two neighbours (the minmod limiter).

        So a rule can jump between two entries, and never lands between the two sides of a jump.
        A count that repeats shows no slope. Its report then moves with the estimate, as that
        changes between two efforts, unless it has jumped: it would slide off its prize.
        """
        gaps, rises = (
            self.space.gap(x[..., 1:], x[..., :-1]) for x in (self.estimates, self.reports)
        )
        slopes = (rises / gaps).where(gaps > 0, torch.nan)
        unknown = (~self.jumps).double()
        left = torch.cat([slopes[..., 1:2], slopes], -1)
        right = torch.cat([slopes, slopes[..., -2:-1]], -1)
        left, right = (side.where(~side.isnan(), unknown) for side in (left, right))
        moves = (left * right > 0) & ~torch.isin(self.reports, self.likely)
        return torch.where(left.abs() < right.abs(), left, right) * moves


def best_reports(
    payoff: Payoff,
    design: DesignPoints,
    effort_grid: EffortGrid,
    likely: Tensor,
    negligible: Tensor,
    precision: float,
    rng: np.random.Generator,
    rest: Literal["honest", "copies", "lies"],
) -> ReportTable | None:
    """The best reports found, or None if none beats the Bayes estimate by `negligible` [P].

    `likely` holds reports that rivals send again and again. A cheap search at a few efforts comes
    first, since most payments reward honesty and need no table.

    In a batch it is the best report on one question. The `rest` are answered honestly, or are
    copies of that one, or tell the lie of `ReportSearch.among_lies`.
    """
    evaluator = payoff.evaluator
    most = MOST_CLUSTERS_AMONG_OTHERS if evaluator.needs_others else MOST_CLUSTERS
    centres, cluster = _clusters(design.points, most)
    # A payment may be undefined for some reports, as a log score is below 0. Those are not chosen.
    payoff = payoff.under(replace(payoff.game, forgiving=True))
    search = ReportSearch(payoff, design, centres, likely, negligible[centres], precision, rng)

    def best_at(effort: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        one = search.among_lies(effort) if rest == "lies" else replace(search, rest=rest)
        return one.at(effort, count)

    indices = torch.linspace(0, effort_grid.usual - 1, PROBED_EFFORTS + 1).long()[1:]
    probed = [*effort_grid.efforts[:1], *effort_grid.efforts[indices]]
    if all(torch.equal(*best_at(effort, PROBED_OBSERVATIONS)[:2]) for effort in probed):
        return None
    count = OBSERVATIONS_AMONG_OTHERS if evaluator.needs_others else OBSERVATIONS
    found = [best_at(effort, count) for effort in effort_grid.efforts]
    estimates, reports, jumps = (torch.stack(column, 1) for column in zip(*found, strict=True))
    return ReportTable(
        payoff.game.report_space, effort_grid, cluster, estimates, reports, jumps, likely
    )


def _clusters(points: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Some central design points, and the nearest of them for each point, by k-medoids."""
    centres = torch.tensor(far_apart(points, most, ALIKE))
    distances = (points[:, None] - points).norm(dim=-1)
    members = distances[centres].argmin(0) == torch.arange(len(centres))[:, None]
    centres = (members.double() @ distances).where(members, torch.inf).argmin(1)
    return centres, distances[centres].argmin(0)


def _nearest_entry(table: Tensor, first: Tensor, count: int, wanted: Tensor) -> Tensor:
    """By bisection, the entry nearest to `wanted` among `count` rising ones from `first` on."""
    low, step = first, count // 2
    while step:
        middle = (table[low + step - 1] + table[low + step]) / 2
        low, step = low + step * (wanted > middle), step // 2
    return low
