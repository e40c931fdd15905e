"""Choosing a bid by playing out whole markets, where the responder's rating is only a regression.

That rating finds far gains, but its errors make small ones up, and it blurs a jump in the rivals'
contracts. Played-out payoffs have neither fault, but they are noisy. Like types have like payoffs
and noise of their own, so each type pools its evidence with that of its neighbours.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy.ndimage import gaussian_filter1d
from torch import Tensor

from cope_abm.audit.response import Free, Responder
from cope_abm.audit.sample import Sample, responding
from cope_abm.economy.numerics import through_numpy
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder

SAMPLES, MARKETS = 8, 0.375  # and the size of each, as a share of the budget's markets
STEP = 0.2  # to either side of the present bid, in log-odds
LONGEST = 2.0  # times that, for the step to the top of the parabola
SPAN = 2.5  # the standard deviation, in types, of the kernel that pools them


@dataclass(frozen=True)
class PlayedBids:
    """`types` rise, and `present` [types] are their bids now."""

    agent: Bidder
    responder: Responder
    free: Free
    types: Tensor
    present: Tensor
    markets: int
    rng: np.random.Generator

    def slid(self, beside: Callable[[Tensor, Tensor | float], Tensor]) -> Tensor:
        """The top [types] of a parabola through the pooled payoffs of three neighbouring bids."""
        sides = torch.stack([beside(self.present, -STEP), beside(self.present, STEP)])
        below, above = _pooled(self._gains(sides).mean(0))
        slope, curvature = (above - below) / 2, -(above + below)
        step = (slope / curvature.maximum(slope.abs() / LONGEST)).nan_to_num(0.0)
        return beside(self.present, STEP * step)

    def best(self, bids: Tensor, negligible: Tensor) -> tuple[Tensor, Tensor]:
        """The best of `bids` [B, types] and its gain, or the present bid if none gains.

        A bid counts with its pooled gain, as far as that lies within its own type's interval.
        """
        gains = self._gains(bids)
        mean = gains.mean(0)
        margin = critical_t(SAMPLES, tests=2 * len(bids)) * gains.std(0) / SAMPLES**0.5
        gain, choice = _pooled(mean).clamp(mean - margin, mean + margin).max(0)
        moves = gain > negligible
        return bids.gather(0, choice[None])[0].where(moves, self.present), gain * moves

    def _gains(self, bids: Tensor) -> Tensor:
        """What `bids` [B, types] gain over the present ones: [samples, B, types]."""
        plays = [responding(row, self.responder, self.free) for row in (self.present, *bids)]
        earned = []
        for _ in range(SAMPLES):
            sample = Sample.draw(self.agent, round(MARKETS * self.markets), self.rng)
            measured = sample.measure(self.types, plays, matched=True)
            earned.append(torch.stack([means["payoff"] for means in measured]))
        sure = self.agent.payoff.sure_amounts(torch.stack(earned))
        return sure[:, 1:] - sure[:, :1]


def _pooled(values: Tensor) -> Tensor:
    return through_numpy(lambda rows: gaussian_filter1d(rows, SPAN, mode="reflect"), values)
