"""Proposes each type's best bid, which is followed by its best response to the contract.

1. The responder rates a grid over the whole range, and a few zooms find the best bid there.
   If no bid near or far would gain even with hindsight, the search ends here.
2. A parabola around the present bid gives a small step. Noise would hide that step's own gain,
   which falls with the square of its length. The parabola's promise is far more precise.
3. These candidates meet the present bid on new markets, since the best of many is flattered.
4. If a gain is clear by then, each type tries the peaks that its neighbours have found, and the
   bids climb on along parabolas, to find its full size.

Like types have like payoffs and noise of their own, so each pools its evidence with its neighbours.
Where pay depends on the others, steps 2 to 4 play the markets out. The responder's rating finds
far gains there, but makes small ones up, and blurs a jump in the rivals' contracts.
"""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from cope_abm.audit.budget import LADDER, Budget
from cope_abm.audit.proposers.proposal import Proposal, rate, rate_by_market
from cope_abm.audit.proposers.responders import Responder
from cope_abm.economy import TypeLaw
from cope_abm.economy.numerics import tensor, through_numpy
from cope_abm.market.gain import Gain, gain
from cope_abm.market.markets import Markets
from cope_abm.market.payoff import Payoff, Sample
from cope_abm.market.uniform import spread

LOWEST, HIGHEST = 1e-5, 1 - 1e-3  # of the range: how near the grid comes to the ends themselves
BRACKET = 2  # points of the grid on either side of the best, between which the zoom starts
ZOOM_POINTS, ZOOM_MARKETS = 5, 2  # the second in budgets
EDGE = 1e-3  # of the range, so that a bid at an end has neighbours too
SAMPLES = 8  # with fewer, Student's t would confirm hardly anything
RATED, PLAYED = 1 / 4, 1 / 8  # of the budget's markets, in each of them on the first rung
STENCIL = 0.25 * tensor([-2, -1, 1, 2])  # of the parabola, in log-odds
CUBIC = tensor([1, -8, 8, -1]) / 12  # the slope of a cubic through it
NEARBY = tensor([0.005, 0.02, 0.08, 0.3])  # log-odds; a gain at the tolerance lies near 0.015
SPAN = 2.5  # the standard deviation, in types, of the kernel that pools them
POOLS = 6  # about so many of the pooled figures are independent of each other
SETTLED = 3  # times the negligible gain: so little left unconfirmed calls for no larger sample
MINOR = 0.1  # nor does this share of the gain that is confirmed
CLEAR = 5  # times the negligible gain, which is half the tolerance
LIKELY = 1.5  # standard errors, beyond which a further gain or a slope then counts
BORROWED = 4  # places among the types, from which on either side a bid is borrowed
APART = 0.25  # of the range: two lies that differ by more lead to different peaks
CLIMBS = 3  # parabolas that a clear gain follows, at most


class BestBids(NamedTuple):
    """Tensors [types]."""

    bids: Tensor
    gain: Tensor  # what the search expects the bid to add to the present one
    noise: Tensor  # of that gain, for a step so small that a sample may miss its cost
    unconfirmed: Tensor  # a gain that a small step may bring, but that is lost in noise


def bid_grid(law: TypeLaw, count: int, jumps: Tensor) -> Tensor:
    """Bids over the whole range, closer toward its ends, and on both sides of each jump."""
    inner = spread(torch.linspace(0, 1, count - 2, dtype=torch.float64), LOWEST, HIGHEST)
    return torch.cat([law.at(torch.cat([inner, tensor([0.0, 1.0])])), jumps.flatten()]).unique()


@dataclass(frozen=True)
class BidSearch:
    """For rising `types`, with their `present` bids and the `negligible` gains, all [types]."""

    payoff: Payoff
    responder: Responder
    free: Collection[str]
    types: Tensor
    present: Tensor
    negligible: Tensor
    budget: Budget
    rng: np.random.Generator

    def best(self, grid: Tensor, jumps: Tensor) -> BestBids:
        """A type keeps its present bid unless another adds more than is negligible."""
        far = [self.payoff.game.truthful_bids(self.types), *self._far(grid)]
        if not self.payoff.evaluator.needs_others and self._best_in_hindsight(far):
            return BestBids(self.present, *torch.zeros(3, len(self.types), dtype=torch.float64))
        known = self._gain_from_responding()
        step, bold, needed = self._parabola(known)
        candidates = [step.bids, bold, *far, _pooled(far[-1])]
        if self.payoff.evaluator.needs_others:
            candidates += [jump.expand_as(self.types) for jump in jumps.flatten()]
        found, rung = self._best_of(torch.stack(candidates), step, known)
        if self._is_clear(found.gain + known) and self._is_clear(found.gain + step.unconfirmed):
            rung = max(needed, rung)
            return self._climbed(self._borrowed(found, rung), bold, rung)
        return found

    def _is_clear(self, gain: Tensor) -> bool:
        return bool((gain / self.negligible).mean() > CLEAR)

    def _best_of(self, bids: Tensor, step: BestBids, known: Tensor) -> tuple[BestBids, int]:
        """Of `bids` [B, types], of which the first is the `step`, and the rung that settled it.

        Chance must not move a bid where nothing gains, so a bid counts with what it is granted.
        Once some gain is clear, only its size is open, and what is likely will do.
        """
        promised = torch.cat([step.gain[None], torch.zeros_like(bids[1:])])
        distance = (bids - self.present).abs() / (self._beside(STENCIL[2]) - self.present).abs()
        for rung in self.budget.rungs[:2]:
            floor = (step.noise * distance.sqrt() * (distance < 1)).nan_to_num(0.0) / 2**rung
            gains, measured, error = self._race(bids, promised, floor, rung)
            if not ((measured > self.negligible) & (gains.amax(0) < measured / 2)).any():
                break
        if self._is_clear(gains.amax(0) + known):
            gains = gains.maximum(measured - LIKELY * error)
        gain, choice = gains.max(0, keepdim=True)
        moves = gain[0] > self.negligible
        bids, floor = (x.gather(0, choice)[0] for x in (bids, floor))
        bids = bids.where(moves, self.present)
        return BestBids(bids, gain[0] * moves, floor * moves, step.unconfirmed), rung

    def _borrowed(self, found: BestBids, rung: int) -> BestBids:
        """Where the best bid leaps from one peak to another, noise leaves some on the lower one."""
        law, count = self.payoff.game.bid_range, len(self.types)
        places = (torch.arange(count) + torch.tensor([[-BORROWED], [BORROWED]])).clamp(0, count - 1)
        lies = law.position(found.bids) - law.position(self.present)
        if not (apart := (lies[places] - lies).abs() > APART).any():
            return found
        bids = found.bids[places].where(apart, found.bids)
        # Far bids win in different markets, so their difference takes a larger sample.
        gains = replace(self, present=found.bids)._gains(bids, min(rung + 1, self.budget.rungs[-1]))
        added, choice = (gains.mean - LIKELY * gains.se).max(0)
        moves = added > self.negligible
        bids = bids.gather(0, choice[None])[0].where(moves, found.bids)
        return found._replace(bids=bids, gain=found.gain + added * moves)

    def _climbed(self, found: BestBids, bold: Tensor, rung: int) -> BestBids:
        """From the bids that were `found`, each type follows ever narrower parabolas.

        The first is as wide as the move that was found, or else the `bold` one. A slope s with the
        error e counts as s − (`LIKELY`·e)²/s, and not at all within that many errors of 0.
        """
        law = self.payoff.game.bid_range
        start, worth = law.position(self.present), found.gain + found.unconfirmed
        moved = (law.position(found.bids.where(found.gain > 0, bold)) - start).abs()
        width = _pooled(moved).clamp(float(moved @ worth / worth.sum()) / 2, 0.5)
        for _ in range(CLIMBS):
            here = replace(self, present=found.bids)
            middle = (start + _pooled(law.position(found.bids) - start)).clamp(width, 1 - width)
            three = law.at((middle + width * tensor([-1, 0, 1])[:, None]).clamp(0, 1))
            gains = here._gains(three, rung).map(_pooled)
            (low, centre, high), slope = gains.mean, gains.map(lambda x: (x[:, 2] - x[:, 0]) / 2)
            trust = (1 - (LIKELY * slope.se / slope.mean) ** 2).nan_to_num(0.0).clamp(min=0)
            steps, promise = _top(trust * slope.mean, 2 * centre - high - low)
            tops = law.at((middle + width * steps).clamp(0, 1))
            # A top keeps its promise as far as new markets bear that out.
            own = here._gains(tops[None], rung).map(lambda payoffs: payoffs[:, 0])
            pooled = own.map(_pooled)
            added = (centre + promise).minimum(pooled.mean + pooled.se)
            added = added.minimum(own.mean + own.margin(len(tops)))
            added = added * (added > self.negligible)
            found = found._replace(bids=tops.where(added > 0, found.bids), gain=found.gain + added)
            if added.sum() <= MINOR * found.gain.sum():
                break
            width = width / 2
        return found

    def _gain_from_responding(self) -> Tensor:
        """What the responder expects to gain [types] with the present bids."""
        known = self.types, self.present[None], self.budget.draw_markets(self.payoff, 1, self.rng)
        best, plain = (rate(self.payoff, self.responder, free, *known) for free in (self.free, ()))
        return (best - plain)[0]

    def _best_in_hindsight(self, far: list[Tensor]) -> bool:
        """Whether a bid that is chosen for each market, from near and `far` ones, gains nothing.

        The present bid is then a dominant one, and no noise can be left to resolve.
        """
        markets = self.budget.draw_markets(self.payoff, 1, self.rng)
        bids = [self.present, *far, *self._beside(torch.cat([NEARBY, -NEARBY])[:, None])]
        known = self.responder, self.free, self.types
        money = torch.cat([rate_by_market(*known, one[None], markets) for one in bids], 1)
        return bool((markets.mean(money.amax(1) - money[:, 0]) <= self.negligible).all())

    def _race(
        self, bids: Tensor, promised: Tensor, floor: Tensor, rung: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What `bids` [B, types] are granted and measured to gain, and the error of that.

        A bid keeps what it `promised` unless new markets refute that, and gets more as far as they
        confirm it. Where a bid decides who wins, a short step can miss every rival's bid, so its
        error is at least the `floor`.
        """
        found, moved = self._gains(bids, rung), bids != self.present
        pooled = found.map(_pooled)
        own_margin = (
            found.margin(2 * bids.numel())
            .maximum(found.margin(2 * POOLS) / found.se * floor)
            .nan_to_num(0.0)
        )
        margin = pooled.margin(2 * POOLS * len(bids)) + _pooled(floor)
        granted = promised.clamp(pooled.mean - margin, pooled.mean + margin)
        granted = granted.clamp(found.mean - own_margin, found.mean + own_margin) * moved
        measured = pooled.mean.clamp(found.mean - own_margin, found.mean + own_margin)
        return granted, measured * moved, pooled.se + _pooled(floor) / 2

    def _parabola(self, known: Tensor) -> tuple[BestBids, Tensor, int]:
        """The step to its top where the slope is confirmed, and the bid to which a cubic leads.

        With the gains g of one and two steps to either side, the curvature is c = −(g₂ + g₋₂)/4. A
        slope s leads s/c steps away, and promises s²/2c. The slope is taken across the present bid
        at both widths, and from each side alone. Where the payoff is flat on one side, as for an
        agent who can underbid and then decline, or has a cubic term, these differ in sign.

        Samples grow until little is unconfirmed beside the `known` gain. It also returns that rung.
        """
        ways = tensor([[0, -2, 2, 0], [-1, 0, 0, 1], [0, 0, 8, -2], [2, -8, 0, 0]]) / 4
        # The gain from one decision alone brings no verdict, and is not worth playing out often.
        alone, tests = len(self.free) < len(self.payoff.game.free), 2 * POOLS * len(LADDER)
        once = alone and self.payoff.evaluator.needs_others
        for rung in self.budget.rungs[: 1 if once else None]:
            found = self._gains(self._beside(STENCIL[:, None]), rung)
            slopes, pooled = found.map(lambda x: _pooled(ways @ x)), _pooled(found.mean)
            curvature = -(pooled[0] + pooled[-1]) / 4
            slope = _least(slopes.mean)
            confirmed = (slopes.mean * slope.sign() > slopes.margin(tests)).all(0)
            step, promise = _top(slope, curvature)
            unconfirmed = _top(torch.hypot(slope, slopes.se.amin(0)), curvature)[1] * ~confirmed
            sure = known + promise * confirmed
            if ((unconfirmed - MINOR * sure) / self.negligible).mean() <= SETTLED:
                break
        moves = confirmed & (promise > self.negligible)
        bold_step, _ = _top(CUBIC @ pooled, curvature)
        noise = found.se[1:3].amax(0)
        bids, bold = (self._beside(STENCIL[2] * x) for x in (step * moves, bold_step))
        return BestBids(bids, promise * moves, noise, unconfirmed), bold, rung

    def _far(self, grid: Tensor) -> list[Tensor]:
        """The best bid [types] of the grid, and the best after the zooms."""

        def best_of(bids: Tensor, times: int) -> Tensor:
            markets = self.budget.draw_markets(self.payoff, times, self.rng)
            return rate(self.payoff, self.responder, self.free, self.types, bids, markets).argmax(0)

        index, last = best_of(grid[:, None], 1), len(grid) - 1
        low, first, high = (grid[(index + k).clamp(0, last)] for k in (-BRACKET, 0, BRACKET))
        best, steps = first, torch.linspace(0, 1, ZOOM_POINTS, dtype=torch.float64)[:, None]
        for _ in range(self.budget.zooms):
            trials = torch.lerp(low, high, steps)
            index = best_of(trials, ZOOM_MARKETS)[None]
            low, best, high = (
                trials.gather(0, (index + k).clamp(0, ZOOM_POINTS - 1))[0] for k in (-1, 0, 1)
            )
        return [first, best]

    def _gains(self, bids: Tensor, rung: int) -> Gain:
        """What `bids` [B, types] gain over the present ones, in samples on a `rung`."""
        payoff, budget, types = self.payoff, self.budget, self.types

        def played(bids: Tensor, sample: Sample) -> Tensor:
            plays = (Proposal(payoff, types, row, self.responder, self.free) for row in bids)
            return torch.stack([payoff.value(play, sample) for play in plays])[None]

        def rated(bids: Tensor, markets: Markets) -> Tensor:
            return rate(payoff, self.responder, self.free, types, bids, markets)[None]

        both, utility = (bids, self.present[None]), payoff.utility
        if payoff.evaluator.needs_others:
            samples = (
                budget.sample(payoff, types, self.rng, rung, PLAYED, matched=True)
                for _ in range(SAMPLES)
            )
            return gain(played, *both, samples, utility=utility)
        markets = (budget.draw_markets(payoff, RATED * 4**rung, self.rng) for _ in range(SAMPLES))
        return gain(rated, *both, markets, utility=utility)

    def _beside(self, step: Tensor) -> Tensor:
        """Bids a `step` from the present ones, in the log-odds of their place in the range."""
        law = self.payoff.game.bid_range
        position = law.position(self.present)
        moved = law.at(position + step * (position * (1 - position) + EDGE))
        return moved.where(step != 0, self.present)


def _pooled(values: Tensor) -> Tensor:
    """`values` [..., types], averaged over neighbouring types with a Gaussian kernel."""
    return through_numpy(lambda rows: gaussian_filter1d(rows, SPAN, mode="reflect"), values)


def _least(slopes: Tensor) -> Tensor:
    """The one of `slopes` [ways, types] that is nearest to 0, or 0 if they differ in sign."""
    return slopes.amin(0).clamp(min=0) + slopes.amax(0).clamp(max=0)


def _top(slope: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """The steps to a parabola's top, no farther than its stencil, and what they promise."""
    steps = (slope / curvature.maximum(slope.abs() / 2)).nan_to_num(0.0)
    return steps, slope * steps / 2
