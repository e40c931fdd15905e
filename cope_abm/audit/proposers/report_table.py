"""A rule for reports that jumps: a table over contracts, efforts and observations."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.audit.proposers.bench import Rule
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.economy import Signal
from cope_abm.market.strategy import Reporter, View


@dataclass(frozen=True, eq=False)
class ReportTable:
    """A `Rule`. Its tables are [clusters, efforts, observations], by rising Bayes estimates."""

    signal: Signal
    grid: EffortGrid
    smooth: Rule | None  # which holds wherever the nearest entry is no jump
    cluster: Tensor  # of each design point
    estimates: Tensor
    reports: Tensor
    jumps: Tensor
    likely: Tensor  # reports that are to be sent exactly, if at all

    def __call__(self, view: View, points: Tensor) -> Reporter:
        count, space = self.estimates.shape[-1], self.signal.report_space
        tables = self.estimates, self.reports, self._slopes, self.jumps
        estimates, reports, slopes, jumps = (table.flatten() for table in tables)
        smooth = self.smooth(view, points) if self.smooth else self.signal.estimate

        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            belief = self.signal.estimate(efforts, seen)
            row = self.cluster[points, None, None] * len(self.grid) + self.grid.nearest(efforts)
            entry = _nearest_entry(estimates, (row * count).expand_as(belief), count, belief)
            jumped = space.moved(
                reports[entry], slopes[entry] * space.gap(belief, estimates[entry])
            )
            return jumped.where(jumps[entry], smooth(efforts, seen))

        return report

    @property
    def has_kinks(self) -> bool:
        """Whether a count that repeats is answered by a jump.

        All of that count's chance then moves from one prize to the next at a single effort, so
        the payoff has a kink there. The effort 0, where every observation repeats, is left out.
        """
        return bool(((self.estimates.diff() == 0) & self.jumps[..., 1:])[:, 1:].any())

    @cached_property
    def _slopes(self) -> Tensor:
        """At each entry, the gentler of the slopes to its two neighbours (the minmod limiter).

        So a rule can jump between two entries, and never lands between the two sides of a jump.
        A count that repeats shows no slope, and its report stays on its prize.
        """
        gap = self.signal.report_space.gap
        gaps, rises = (gap(x[..., 1:], x[..., :-1]) for x in (self.estimates, self.reports))
        slopes = (rises / gaps).where(gaps > 0, 0.0)
        left = torch.cat([slopes[..., 1:2], slopes], -1)
        right = torch.cat([slopes, slopes[..., -2:-1]], -1)
        moves = (left * right > 0) & ~torch.isin(self.reports, self.likely)
        return torch.where(left.abs() < right.abs(), left, right) * moves


def _nearest_entry(table: Tensor, first: Tensor, count: int, wanted: Tensor) -> Tensor:
    """By bisection, the entry nearest to `wanted` among `count` rising ones from `first` on."""
    low, step = first, count // 2
    while step:
        middle = (table[low + step - 1] + table[low + step]) / 2
        low, step = low + step * (wanted > middle), step // 2
    return low
