"""The search for the best report after each observation, at one effort."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Literal

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from cope_abm.audit.responders.design_points import DesignPoints
from cope_abm.audit.responders.smoothing import SmoothCurve
from cope_abm.audit.sampling.nodes import Nodes
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market.batches import SampledBatch
from cope_abm.market.draws import sobol, uniform
from cope_abm.market.payoff import Payoff
from cope_abm.market.posterior_nodes import PosteriorNodes

REACH = 3.4  # the table's observations lie within this many standard deviations
OBSERVATION_DRAWS = 4096  # whose quantiles they are
TRUTHS = 32  # nodes for one observation in one situation
SITUATIONS, SITUATIONS_AMONG_OTHERS = 512, 384  # for each trial, shared among the observations
FIT_SAMPLE = 8  # times as many for the smooth rule, which takes only a few trials
LAST_SAMPLE = 32  # and for the last step of a slight bias, whose gain is as slight

# The reports that are tried, before the best is refined. A probability moves in log-odds instead.
NEAR = np.linspace(-4, 4, 17)  # posterior standard deviations from the Bayes estimate
WIDE = np.linspace(-5, 5, 31)  # prior standard deviations from the prior mean
FAR = (-1000, -100, -30, -10, 0, 10, 30, 100, 1000)  # the same
REMEMBERED = 4  # finds from the efforts before
ZOOMS = 7  # halvings of the step around the best report
LIE_OBSERVATIONS = 32  # of which the middle half are searched for a lie that suits a whole batch
BORROWED = (1, -1, 2, -2, 4, -4, 8, -8)  # places away, from which a report is borrowed

STEP = 0.3  # of the posterior standard deviation, in its central differences
SLIGHT = 0.1  # a bias of fewer posterior standard deviations is found from the honest report
NEWTON_STEPS = 2

Score = Callable[[Tensor], Tensor]
"""Reports [observations, clusters] to what they earn [observations, clusters, situations]."""


@dataclass(frozen=True)
class ReportSearch:
    """Maximises E[payment | observation] over the report, for each cluster of contracts.

    It combines two searches. A global one tries many reports for each observation by itself. It
    finds jumps to tips and windows, but is noisy where the payment is. A Newton search on a smooth
    function of the observation pools all observations, and so finds a small bias through noise. The
    smooth rule is the default, and a global find replaces it where that is confirmed on fresh
    samples.
    """

    payoff: Payoff
    design: DesignPoints
    centres: Tensor  # the design point at the centre of each cluster
    likely: Tensor  # reports that rivals send again and again
    negligible: Tensor  # [clusters]: a gain for which it is not worth misreporting
    precision: float
    rng: np.random.Generator
    finds: list[Tensor] = field(default_factory=list)  # [clusters]: the best at each earlier effort
    rest: Literal["honest", "copies"] | tuple[Tensor, Tensor] = "honest"
    """A batch's other questions: answered honestly, as copies of the one that is searched, or all
    with one observation and report [clusters]."""

    def at(self, effort: Tensor, count: int) -> tuple[Tensor, Tensor, Tensor]:
        """Bayes estimates in rising order, the best report for each, and whether it is a jump.

        All are [clusters, count]. A jump is a report that beats the smooth rule.
        """
        signal = self.payoff.game.economy.signal
        seen = self._observations(effort, count)[:, None].expand(-1, len(self.centres))
        honest = signal.estimate(effort, seen)
        width = float(signal.report_space.width(effort))

        found = self._global_search(self._score(effort, seen), honest, width)
        reports = self._smooth_rule(effort, seen, honest, found, width)
        better, gains = self._confirm(effort, seen, found, reports)
        if better.any():
            self.finds.append(found.gather(0, (gains * better).argmax(0)[None])[0])
        return honest.T, self._or_likely(effort, seen, found.where(better, reports)).T, better.T

    def among_lies(self, effort: Tensor) -> "ReportSearch":
        """The search for one question of a batch whose others all tell the most profitable lie.

        A prize that takes the same lie on every question is invisible among honest answers. It
        shows in a batch of copies, for some observation. Among such answers, each keeps the prize.
        """
        tail = LIE_OBSERVATIONS // 4
        seen = self._observations(effort, LIE_OBSERVATIONS)[tail:-tail]
        seen = seen[:, None].expand(-1, len(self.centres))
        honest = self.payoff.game.economy.signal.estimate(effort, seen)
        score = replace(self, rest="copies")._score(effort, seen)
        lies = self._global_search(
            score, honest, float(self.payoff.game.report_space.width(effort))
        )
        best = (score(lies) - score(honest)).mean(-1).argmax(0, keepdim=True)
        return replace(self, rest=(seen.gather(0, best)[0], lies.gather(0, best)[0]))

    def _or_likely(self, effort: Tensor, seen: Tensor, reports: Tensor) -> Tensor:
        """`reports`, or a report that rivals are likely to send where that earns more.

        Counts repeat in the table, and each count pools the samples of all its entries.
        """
        if not len(self.likely):
            return reports
        score, same = self._score(effort, seen, FIT_SAMPLE), (seen[:, :1] == seen[:, 0]).double()
        trials = torch.stack([reports, *(one.expand_as(reports) for one in self.likely)])
        earned = same @ torch.stack([score(trial).mean(-1) for trial in trials])
        earned[0] += self.negligible * same.sum(1, keepdim=True)
        return trials.gather(0, earned.argmax(0, keepdim=True))[0]

    def _confirm(
        self, effort: Tensor, seen: Tensor, found: Tensor, rule: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where the reports that were `found` beat the smooth `rule`, and by how much.

        Each find takes a t-test on a fresh sample. Among so many, one in two hundred passes by
        chance. So those that pass must do so again taken together, on a second sample. That sample
        also drops any find whose whole error bar lies below 0.
        """

        def measure() -> tuple[Tensor, Tensor, float]:
            fresh = self._score(effort, seen, FIT_SAMPLE)
            gains = fresh(found) - fresh(rule)
            error = gains.std(-1) / math.sqrt(gains.shape[-1])
            return gains.mean(-1) - self.negligible, error, critical_t(gains.shape[-1], tests=2)

        gain, error, t = measure()
        better = gain > t * error
        if not better.any():
            return better, gain
        gain, error, t = measure()
        together = (gain * better).sum(0) > t * (error * better).norm(dim=0)
        return better & together & (gain > -error), gain

    def _observations(self, effort: Tensor, count: int) -> Tensor:
        """Rising observations [count] that reach into both tails."""
        signal, draws = self.payoff.game.economy.signal, sobol(self.rng, OBSERVATION_DRAWS, 2)
        seen = signal.marginal_observation(self.payoff.game.at_least_some(effort), *draws.T)
        seen = seen.quantile(ndtr(_scores(count)), interpolation="nearest")
        return signal.seen_after(effort, seen)

    def _score(self, effort: Tensor, seen: Tensor, sample: int = 1) -> Score:
        """A fresh sample of situations, each the contract and the market of a nearby point."""
        payoff, (count, clusters) = self.payoff, seen.shape
        evaluator, size = payoff.evaluator, self.design.size
        situations = SITUATIONS_AMONG_OTHERS if evaluator.needs_others else SITUATIONS
        wanted = sample * situations * self.precision / count / math.sqrt(clusters)
        each = 2 if evaluator.exact else max(1 << max(round(math.log2(wanted)), 0), sample)
        rows = self.centres[:, None].expand(-1, each)
        if evaluator.needs_others:  # their markets are the law of the others given that contract
            many = min(max(each, len(self.design) // clusters), len(self.design))
            near = self.design.nearest(self.design.features[self.centres], many)
            rows = near[:, torch.from_numpy(np.resize(self.rng.permutation(many), each))]
        rows = rows * size + torch.from_numpy(self.rng.integers(size, size=rows.shape))
        contracts, others = self.design.at(rows.flatten())
        nodes = Nodes.draw(payoff, rows.numel(), count, TRUTHS, self.design.opponents, self.rng)

        def spread_out(values: Tensor) -> Tensor:
            return values.repeat_interleave(each, 1)[..., None]

        efforts, parts = effort.expand(rows.numel(), 1), nodes.parts()
        posteriors = [
            nodes[part].posterior(efforts[part], spread_out(seen)[:, part], others and others[part])
            for part in parts
        ]
        cluster = torch.arange(clusters).repeat_interleave(each)
        posteriors = [
            self._in_batch(one, cluster[part]) for one, part in zip(posteriors, parts, strict=True)
        ]

        def score(reports: Tensor) -> Tensor:
            sent = spread_out(reports)
            earned = [
                payoff.certainty_equivalent(
                    *payoff.payments(posterior, contracts[part], sent[:, part])
                )
                for posterior, part in zip(posteriors, parts, strict=True)
            ]
            return evaluator.dilution * torch.cat(earned, 1).view(count, clusters, each)

        return score

    def _in_batch(self, posterior: PosteriorNodes, cluster: Tensor) -> PosteriorNodes:
        """The nodes of situations in these clusters [n], with the `rest` of their batch."""
        payoff, evaluator = self.payoff, self.payoff.evaluator
        if self.rest == "honest" or not isinstance(evaluator, SampledBatch):
            return payoff.with_rule(
                posterior, posterior.effort, payoff.game.economy.signal.estimate
            )
        if self.rest == "copies":
            return evaluator.with_copies(posterior)
        shape = payoff.game.questions - 1, *posterior.observation.shape
        seen, reports = (values[cluster, None].expand(shape) for values in self.rest)
        return evaluator.with_answers(posterior, seen, reports)

    def _global_search(self, score: Score, honest: Tensor, width: float) -> Tensor:
        """Try reports near and far, round and likely ones, and what was found for other evidence.

        The grids are shifted anew for each observation, so together they are much finer than each.
        """
        signal, space = self.payoff.game.economy.signal, self.payoff.game.report_space
        best, earned = honest, score(honest).mean(-1)

        def consider(trials: Iterable[Tensor]) -> None:
            nonlocal best, earned
            for trial in trials:
                value = score(trial).mean(-1)
                best, earned = trial.where(value > earned, best), value.maximum(earned)

        def borrow() -> None:
            consider(best.roll(places, 0) for places in BORROWED)

        jitter = uniform(self.rng, *honest.shape) - 0.5
        near_step, wide_step = NEAR[1] - NEAR[0], WIDE[1] - WIDE[0]
        consider(space.moved(honest, width * (z + jitter * near_step)) for z in NEAR)
        consider(space.at(z + jitter * wide_step) for z in WIDE)
        consider(space.at(torch.full_like(honest, z)) for z in FAR)
        decade = 10.0 ** round(math.log10(signal.sd))
        consider((honest / unit).round() * unit for unit in decade * np.array([0.1, 0.5, 1, 10]))
        consider(report.expand_as(honest) for report in [*self.finds[-REMEMBERED:], *self.likely])
        borrow()
        step = near_step * width + near_step * space.gap(best, honest).abs()
        for _ in range(ZOOMS):
            step = step / 2
            consider([space.moved(best, -step), space.moved(best, step)])
        borrow()
        return best

    def _smooth_rule(
        self, effort: Tensor, seen: Tensor, honest: Tensor, found: Tensor, width: float
    ) -> Tensor:
        """A smooth bias: a straight one if that is slight and fits, or else a curved one.

        The curved one starts from a fit to what the global search `found`. Both take Newton steps.
        """
        curve, space = SmoothCurve(_scores(len(honest))), self.payoff.game.report_space

        def derivatives(reports: Tensor, sample: int = FIT_SAMPLE) -> tuple[Tensor, Tensor]:
            """The slope, and minus the curvature, by central differences on a fresh sample."""
            score = self._score(effort, seen, sample)
            far_below, below, above, far_above = (
                score(space.moved(reports, tensor(k * STEP * width))).mean(-1)
                for k in (-2, -1, 1, 2)
            )
            slope = (8 * (above - below) - (far_above - far_below)) / (12 * STEP)
            return slope, (below + above - far_below - far_above) / (3 * STEP**2)

        def worth(slope: Tensor, step: Tensor) -> Tensor:
            return curve.mean(slope * step) / 2 > self.negligible

        slope, curvature = derivatives(honest)
        step = curve.newton_step(slope, curvature, straight=True).clamp(-1, 1)
        # Without chance or rivals the observations' errors cancel, so their scatter says little.
        noisy = self.payoff.evaluator.noisy
        biased = worth(slope, step) & (curve.stands_out(slope) | (not noisy))
        straight = space.moved(honest, width * step * biased)
        bend = slope - curve.fit(slope, straight=True)
        curved = curve.stands_out(bend) & worth(bend, curve.newton_step(bend, curvature))
        curved |= biased & (curve.mean(step**2) > SLIGHT**2)
        if not curved.any():
            if biased.any():
                sample = FIT_SAMPLE if noisy else LAST_SAMPLE
                step = curve.newton_step(*derivatives(straight, sample), straight=True)
                straight = space.moved(straight, width * step.clamp(-SLIGHT, SLIGHT) * biased)
            return straight
        reports = space.moved(honest, curve.fit(space.gap(found, honest)))
        for _ in range(NEWTON_STEPS):
            step = curve.newton_step(*derivatives(reports))
            reports = space.moved(reports, width * step.clamp(-1, 1))
        fresh = self._score(effort, seen, FIT_SAMPLE)
        earned = [curve.mean(fresh(rule).mean(-1)) for rule in (honest, straight, reports)]
        best = torch.stack(earned).argmax(0)
        return torch.where(curved & (best == 2), reports, straight.where(best > 0, honest))


def _scores(count: int) -> Tensor:
    """The normal scores of a table's observations."""
    return torch.linspace(-REACH, REACH, count, dtype=torch.float64)
