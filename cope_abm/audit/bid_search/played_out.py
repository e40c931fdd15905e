"""Choosing a bid by playing out whole markets, where rivals or chance blur the responder's rating.

That rating finds far gains, but its errors make small ones up, and it blurs a jump in the rivals'
contracts. Played-out payoffs have neither fault, but they are noisy. Like types have like payoffs
and noise of their own, so each type pools its evidence with that of its neighbours.

A small step is judged by a parabola through two longer ones. Its own gain falls with the square of
its length, but the noise in that gain only with the square root, where a bid decides whom the agent
is compared with, or whether it is drawn. The parabola's promise, slope²/(2·curvature), is far more
precise.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.responders.response import DeviationSet, Responder
from cope_abm.audit.sampling.sample import Sample, payoffs_in, responding
from cope_abm.economy.numerics import through_numpy
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder

FEWEST_SAMPLES = 8  # with fewer, Student's t would confirm hardly anything
WIDE, NARROW = 0.3, 0.1  # a parabola's steps to either side of the present bid, in log-odds
LONGEST = 2.0  # times that, for the step to its top
NEAR = 0.6  # steps: a top is within 0.5 if both sides lose, and at 0.5 if one side is flat
SPAN = 2.5  # the standard deviation, in types, of the kernel that pools them
POOLS = 6  # about so many of the pooled figures are independent of each other
ROUNDS = 8  # of samples for one parabola, at most
SETTLED = 3  # times the negligible gain: so little left unconfirmed calls for no further round
MINOR = 0.1  # nor does this share of the gain that is confirmed

Beside = Callable[[Tensor, Tensor | float], Tensor]
"""(bids, a step in log-odds) -> the bids that far away."""


class Choice(NamedTuple):
    """Tensors [types]."""

    bids: Tensor
    gain: Tensor
    unconfirmed: Tensor
    """What a parabola promises whose slope may be mere noise. No step is taken for it.

    Noise only adds to it on average, so it bounds what a small step could gain.
    """


@dataclass(frozen=True)
class PlayedBids:
    """`types` rise, and `present` [types] are their bids now."""

    agent: Bidder
    responder: Responder
    deviations: DeviationSet
    types: Tensor
    present: Tensor
    budget: Budget
    rng: np.random.Generator

    def best(self, others: Tensor, beside: Beside, negligible: Tensor) -> Choice:
        """The best of a small step and some `others` [B, types], or else the present bid.

        The step counts with its promise unless new markets refute that, and the others only as
        far as those markets confirm them.
        """
        step = self._small_step(beside, negligible)
        bids = torch.cat([step.bids[None], others])
        if (bids == self.present).all():
            return step
        gains = self._gains(bids)
        t = critical_t(len(gains), tests=2 * POOLS * len(bids))
        granted = torch.cat([step.gain[None], torch.zeros_like(others)])
        granted = _within(_within(granted, _pooled(gains), t), gains, t)
        gaining = (granted > negligible) & (bids != self.present)
        measured = _within(_pooled(gains).mean(0), gains, t)
        best, moves = measured.where(gaining, -torch.inf).argmax(0, keepdim=True), gaining.any(0)
        bids, gain = bids.gather(0, best)[0], granted.gather(0, best)[0]
        return Choice(bids.where(moves, self.present), gain * moves, step.unconfirmed)

    def gain_together(self, bids: Tensor) -> bool:
        """Whether `bids` [types] are confirmed to beat the present ones, summed over the types."""
        totals = self._gains(bids[None]).sum((1, 2))
        return bool(_within(torch.zeros(()).double(), totals, critical_t(len(totals))) > 0)

    def _small_step(self, beside: Beside, negligible: Tensor) -> Choice:
        """To the top of a parabola, which is drawn again more narrowly if that top is near.

        A payoff may fall faster on one side, as where an agent can underbid and then decline. A
        wide parabola mistakes that for a slope.
        """
        everyone = torch.ones_like(negligible, dtype=torch.bool)
        wide, near = self._parabola(beside, WIDE, negligible, everyone)
        if not (near & (wide.gain > 0)).any():
            return wide
        narrow, _ = self._parabola(beside, NARROW, negligible, near)
        return Choice(*(new.where(near, old) for new, old in zip(narrow, wide, strict=True)))

    def _parabola(
        self, beside: Beside, width: float, negligible: Tensor, wanted: Tensor
    ) -> tuple[Choice, Tensor]:
        """Its top where the slope is confirmed, and whether that top is near.

        From the gains g₋ and g₊ of a step of `width` to either side, the slope is s = (g₊ − g₋)/2
        and the curvature c = −(g₊ + g₋). The top lies s/c steps away, and promises s²/2c. Samples
        are added until the `wanted` types are settled.
        """
        sides, rounds = torch.stack([beside(self.present, -width), beside(self.present, width)]), []
        # Whether a verdict hangs on it.
        decisive = self.budget.thorough and self.deviations is DeviationSet.ALL
        for _ in range(ROUNDS if decisive else 1):
            rounds.append(_pooled(self._gains(sides)))
            below, above = torch.cat(rounds).unbind(1)
            slopes, curvature = (above - below) / 2, -(above + below).mean(0)
            slope, t = slopes.mean(0), critical_t(len(slopes), tests=2 * POOLS * ROUNDS)
            step = (slope / curvature.maximum(slope.abs() / LONGEST)).nan_to_num(0.0)
            promise = slope * step / 2
            confirmed = _within(torch.zeros_like(slope), slopes, t) != 0
            unconfirmed = promise * ~confirmed
            bearable = SETTLED * negligible + MINOR * promise * confirmed
            if unconfirmed[wanted].sum() <= bearable.sum():
                break
        moves = confirmed & (promise > negligible)
        bids = beside(self.present, width * step).where(moves, self.present)
        return Choice(bids, promise * moves, unconfirmed), step.abs() <= NEAR

    def _gains(self, bids: Tensor) -> Tensor:
        """What `bids` [B, types] gain over the present ones: [samples, B, types]."""
        plays = [responding(row, self.responder, self.deviations) for row in (self.present, *bids)]
        samples, markets = [], round(self.budget.played * self.budget.markets)
        for _ in range(max(self.budget.replicates, FEWEST_SAMPLES)):
            sample = Sample.draw(self.agent, markets, self.rng, self.budget.layout)
            samples.append(sample.measure(self.types, plays, matched=True))
        payoffs = payoffs_in(self.agent.payoff, samples).transpose(0, 1).contiguous()
        return payoffs[:, 1:] - payoffs[:, :1]


def _pooled(values: Tensor) -> Tensor:
    """`values` [..., types], averaged over neighbouring types with a Gaussian kernel."""
    return through_numpy(lambda rows: gaussian_filter1d(rows, SPAN, mode="reflect"), values)


def _within(guess: Tensor, samples: Tensor, t: float) -> Tensor:
    """The value nearest to `guess` within `t` standard errors of the mean of the `samples`."""
    mean, margin = samples.mean(0), t * samples.std(0) / len(samples) ** 0.5
    return guess.clamp(mean - margin, mean + margin)
