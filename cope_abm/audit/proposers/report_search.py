"""Proposes jumps of the report: to a tip, a window, or an answer that rivals are likely to give.

For each of many observations by itself, it tries reports near and far. That is noisy where the
payment is, so a find replaces the smooth rule only where fresh samples confirm it. In a batch,
all questions are copies of the one that is searched.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import max_pool1d
from torch.special import ndtr

from cope_abm.audit.proposers.bench import Bench, Rule
from cope_abm.audit.proposers.design_points import far_apart
from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.report_table import ReportTable
from cope_abm.economy.significance import critical_t
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.nodes import Nodes
from cope_abm.market.uniform import sobol, uniform

MOST_CLUSTERS, MOST_CLUSTERS_AMONG_OTHERS = 8, 3  # of contracts, each with a rule of its own
ALIKE = 0.05  # contracts whose terms differ by less than this share take the same rule
PROBED_EFFORTS, PROBED_OBSERVATIONS = 3, 32  # where a cheap search looks for any jump at all
OBSERVATIONS, OBSERVATIONS_AMONG_OTHERS = 256, 64  # in the table; each a power of two
REACH = 3.4  # they lie within this many standard deviations
OBSERVATION_DRAWS = 4096  # whose quantiles they are
TRUTHS = 32  # nodes for one observation in one situation
SITUATIONS, SITUATIONS_AMONG_OTHERS = 512, 256  # for each trial, shared among the observations
CONFIRMING = 8  # times as many confirm a find

# The reports that are tried, before the best is refined. A probability moves in log-odds instead.
NEAR = np.linspace(-4, 4, 17)  # posterior standard deviations from the Bayes estimate
WIDE = np.linspace(-5, 5, 31)  # prior standard deviations from the prior mean
FAR = (-1000, -100, -30, -10, 0, 10, 30, 100, 1000)  # the same
ROUND = (0.1, 0.5, 1, 10)  # multiples of these, times the power of ten nearest to that deviation
REMEMBERED = 4  # finds from the efforts before
ZOOMS = 7  # halvings of the step around the best report
BORROWED = (1, -1, 2, -2, 4, -4, 8, -8)  # places away, from which a report is borrowed

Score = Callable[[Tensor], Tensor]
"""Reports [observations, clusters] to what they earn [observations, clusters, situations]."""


def propose_jumps(
    bench: Bench, grid: EffortGrid, smooth: Rule | None, likely: Tensor, negligible: Tensor
) -> ReportTable | None:
    """The `smooth` rule with the jumps that add more than `negligible` [P], if there are any."""
    among_others = bench.payoff.evaluator.needs_others
    most = MOST_CLUSTERS_AMONG_OTHERS if among_others else MOST_CLUSTERS
    centres, cluster = _clusters(bench.design.points, most)
    search = _Search(bench, smooth, centres, likely, negligible[centres])
    probed = torch.cat([grid.efforts[:1], grid.some(PROBED_EFFORTS)]).unique()
    if not any(search.at(effort, PROBED_OBSERVATIONS)[-1].any() for effort in probed):
        return None
    count = OBSERVATIONS_AMONG_OTHERS if among_others else OBSERVATIONS
    found = zip(*(search.at(effort, count) for effort in grid.efforts), strict=True)
    estimates, reports, jumps = (torch.stack(column).permute(2, 0, 1) for column in found)
    signal = bench.payoff.game.economy.signal
    return ReportTable(signal, grid, smooth, cluster, estimates, reports, jumps, likely)


def round_numbers(sd: float) -> list[float]:
    """The units to which a report might be rounded, under a prior with this deviation."""
    return [10.0 ** round(math.log10(sd)) * unit for unit in ROUND]


@dataclass(frozen=True)
class _Search:
    bench: Bench
    smooth: Rule | None
    centres: Tensor  # the design point at the centre of each cluster
    likely: Tensor
    negligible: Tensor  # [clusters]
    finds: list[Tensor] = field(default_factory=list)  # [clusters]: the best at each earlier effort

    def at(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Rising Bayes estimates, the best report for each, and whether that is a jump.

        All are [count, clusters].
        """
        payoff, view = self.bench.payoff, self.bench.design.view[self.centres]
        signal, seen = payoff.game.economy.signal, self._observations(effort, count)
        honest = reports = signal.estimate(effort, seen)
        if self.smooth:
            batch = seen[..., None, None].expand(-1, -1, 1, payoff.questions)
            reporter = self.smooth(view, self.centres)
            reports = reporter(effort.expand(len(self.centres), 1, 1), batch)[..., 0, :].mean(-1)
        found = self._far_and_near(self._score(effort, seen), honest, reports, effort)
        better, gains = self._confirm(effort, seen, found, reports)
        if better.any():
            self.finds.append(found.gather(0, (gains * better).argmax(0)[None])[0])
        best = self._or_likely(effort, seen, found.where(better, reports))
        # Beside a jump the table holds too, since the prize may end before the next entry.
        jumps = max_pool1d((best != reports).T.double(), 3, stride=1, padding=1).T > 0
        return honest, best, jumps

    def _observations(self, effort: Tensor, count: int) -> Tensor:
        """Rising observations [count, clusters] that reach into both tails."""
        game, draws = self.bench.payoff.game, sobol(self.bench.rng, OBSERVATION_DRAWS, 2)
        seen = game.economy.signal.marginal_observation(game.at_least_some(effort), *draws.T)
        scores = torch.linspace(-REACH, REACH, count, dtype=torch.float64)
        seen = seen.quantile(ndtr(scores), interpolation="nearest")
        return game.economy.signal.seen_after(effort, seen)[:, None].expand(-1, len(self.centres))

    def _score(self, effort: Tensor, seen: Tensor, sample: int = 1) -> Score:
        """A fresh sample of situations, each the contract and the market of a nearby point."""
        (payoff, design, precision, rng), (count, clusters) = vars(self.bench).values(), seen.shape
        among_others = payoff.evaluator.needs_others
        wanted = (SITUATIONS_AMONG_OTHERS if among_others else SITUATIONS) * sample * precision
        wanted /= count * math.sqrt(clusters) * payoff.questions
        each = 2 if payoff.evaluator.exact else max(1 << max(round(math.log2(wanted)), 0), sample)
        # Among others, the markets of nearby points are their law given that contract.
        many = min(max(each, len(design) // clusters), len(design)) if among_others else 1
        near = design.nearest(design.features[self.centres], many)
        points = near[:, torch.from_numpy(rng.integers(many, size=(count, each)))].transpose(0, 1)
        rows = points * design.size + torch.from_numpy(rng.integers(design.size, size=points.shape))
        truths = TRUTHS // 2 ** min(int(math.log2(payoff.questions)), 2)
        nodes = Nodes.draw(payoff.layout(1, truths, antithetic=among_others), rows.numel(), rng)

        def batches(values: Tensor) -> Tensor:
            return (
                values.repeat_interleave(each).view(1, -1, 1, 1).expand(-1, -1, 1, payoff.questions)
            )

        situations, seen = design.situations[rows.flatten()], batches(seen)
        observed = ((part, Observed(effort.view(1, 1, 1), seen[:, part])) for part in nodes.parts())
        outlooks = [(x, payoff.outlook(situations[x], one, nodes[x])) for x, one in observed]

        def score(reports: Tensor) -> Tensor:
            sent = batches(reports)
            earned = [payoff.utility.sure(one.pay(sent[:, x]), one.chances) for x, one in outlooks]
            return torch.cat(earned, 1).view(count, clusters, each)

        return score

    def _far_and_near(self, score: Score, honest: Tensor, start: Tensor, effort: Tensor) -> Tensor:
        """Try reports near and far, round and likely ones, and what was found for other evidence.

        The grids are shifted anew for each observation, so together they are much finer than each.
        """
        space = self.bench.payoff.game.report_space
        best, earned, width = start, score(start).mean(-1) + self.negligible, space.width(effort)

        def consider(trials: Iterable[Tensor]) -> None:
            nonlocal best, earned
            for trial in trials:
                value = score(trial).mean(-1)
                best, earned = trial.where(value > earned, best), value.maximum(earned)

        jitter = uniform(self.bench.rng, *honest.shape) - 0.5
        near_step, wide_step = NEAR[1] - NEAR[0], WIDE[1] - WIDE[0]
        consider(space.moved(honest, width * (z + jitter * near_step)) for z in NEAR)
        consider(space.at(z + jitter * wide_step) for z in WIDE)
        consider(space.at(torch.full_like(honest, z)) for z in FAR)
        consider((honest / unit).round() * unit for unit in round_numbers(space.signal.sd))
        consider(report.expand_as(honest) for report in [*self.finds[-REMEMBERED:], *self.likely])
        consider(best.roll(places, 0) for places in BORROWED if not best.equal(start))
        step = near_step * width + near_step * space.gap(best, honest).abs()
        for _ in range(ZOOMS):
            step = step / 2
            consider([space.moved(best, -step), space.moved(best, step)])
        consider(best.roll(places, 0) for places in BORROWED if not best.equal(start))
        return best

    def _confirm(
        self, effort: Tensor, seen: Tensor, found: Tensor, smooth: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where the reports that were `found` beat the `smooth` ones, and by how much.

        Each find takes a t-test on a fresh sample. Among so many, one in two hundred passes by
        chance. So those that pass must do so again taken together, on a second sample. That sample
        also drops any find whose whole error bar lies below 0.
        """

        def measure() -> tuple[Tensor, Tensor, float]:
            fresh = self._score(effort, seen, CONFIRMING)
            gains = fresh(found) - fresh(smooth)
            error = gains.std(-1) / math.sqrt(gains.shape[-1])
            return gains.mean(-1) - self.negligible, error, critical_t(gains.shape[-1], tests=2)

        if found.equal(smooth):
            return found != smooth, found
        gain, error, t = measure()
        if not (better := gain > t * error).any():
            return better, gain
        gain, error, t = measure()
        together = (gain * better).sum(0) > t * (error * better).norm(dim=0)
        return better & together & (gain > -error), gain

    def _or_likely(self, effort: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        """`reports`, or a report that rivals are likely to send where that earns more.

        Counts repeat in the table, and each count pools the samples of all its entries.
        """
        if not len(self.likely):
            return reports
        same = (seen[:, :1] == seen[:, 0]).double()
        own = reports[same.argmax(1)]  # one report for each count
        trials = torch.stack([own, *(one.expand_as(own) for one in self.likely)])
        for sample, kept in [(CONFIRMING // 2, 2), (CONFIRMING**2, 1)]:  # a heat and a final
            score = self._score(effort, seen, sample)
            earned = same @ torch.stack([score(trial).mean(-1) for trial in trials])
            earned += self.negligible * same.sum(1, keepdim=True) * (trials == own)
            trials = trials.gather(0, earned.topk(kept, 0).indices)
        return trials[0]


def _clusters(points: Tensor, most: int) -> tuple[Tensor, Tensor]:
    """Some central design points, and the nearest of them for each point, by k-medoids."""
    centres = torch.tensor(far_apart(points, most, ALIKE))
    distances = (points[:, None] - points).norm(dim=-1)
    members = distances[centres].argmin(0) == torch.arange(len(centres))[:, None]
    centres = (members.double() @ distances).where(members, torch.inf).argmin(1)
    return centres, distances[centres].argmin(0)
