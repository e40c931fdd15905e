"""How large the audit's samples are. Each starts small, and grows only while a doubt is left."""

from dataclasses import dataclass, replace

import numpy as np
from torch import Tensor

from cope_abm.market.markets import Markets
from cope_abm.market.payoff import Payoff, Sample

FEWEST_MARKETS, FEWEST_STRATA = 8, 6
LOTS = 16  # of each market where contracts are random, with half as many markets
# A sample's size on each rung, as factors on its observations, truths and markets. Evenly spread
# nodes cut the error of one market's payoff far faster than more markets would. But where the
# rivals' bids decide who is hired, it takes many markets to see the rare ones.
LADDER = ((1, 1, 1), (2, 4, 1), (2, 4, 4), (4, 4, 8))
OBSERVATIONS, TRUTHS = 2, 32  # in a market on the first rung
BATCHES, TRUTHS_OF_A_BATCH = 4, 8  # the same, where each node brings many questions
LABEL_BATCHES = 16  # and on labels, where each has one truth
REPORTS = 1 << 21  # in a sample on that rung, at most


@dataclass(frozen=True)
class Budget:
    strata: int = 64
    """Of types, with two drawn from each. More are added where contracts jump."""
    bids: int = 96
    """On the grid over the whole range."""
    zooms: int = 3
    """Rounds of refinement around the best bid of the grid."""
    markets: int = 192
    """Of rivals, in each sample."""
    samples: int = 16
    """Fresh ones on which a deviation is measured, at most. Their spread gives the error bar."""
    precision: float = 1.0
    """Multiplies the nodes of a numerical search for the best effort and report."""
    rungs: range = range(len(LADDER))
    """Those that a sample may climb."""
    scans: bool = True
    """Whether to look for jumps in the contracts."""

    def scaled(self, effort: float) -> "Budget":
        """With `effort` times the markets and nodes, as the key `audit.effort` asks."""
        markets = max(2 * FEWEST_MARKETS, round(self.markets * effort))
        return replace(self, markets=markets, precision=self.precision * effort)

    def suited_to(self, payoff: Payoff, searched: bool) -> "Budget":
        """With fewer types and contracts where each is `searched`, or takes many lots."""
        strata = max(FEWEST_STRATA, self.strata * 3 // 8)
        if not searched:
            return replace(self, strata=strata) if payoff.game.has_random_contracts else self
        return replace(
            self,
            strata=strata,
            bids=self.bids * 2 // 3,
            markets=max(2 * FEWEST_MARKETS, self.markets // 3),
        )

    def draw_markets(self, payoff: Payoff, times: float, rng: np.random.Generator) -> Markets:
        """So many `times` the usual number."""
        count = max(round(times * self.markets), FEWEST_MARKETS)
        if payoff.game.has_random_contracts:
            return payoff.markets(count // 2, rng).with_lots(LOTS)
        return payoff.markets(count, rng)

    def sample(
        self,
        payoff: Payoff,
        types: Tensor,
        rng: np.random.Generator,
        rung: int = 0,
        times: float = 1.0,
        *,
        matched: bool = False,
        slow: bool = False,
    ) -> Sample:
        """Fresh draws for `types` on a `rung` of the ladder, with so many `times` the markets.

        For a `slow` rule of reporting it has few observations, with many truths after each.
        """
        observations, truths = OBSERVATIONS, TRUTHS
        if payoff.game.on_labels:
            observations, truths = LABEL_BATCHES * max(LABEL_BATCHES // payoff.questions, 1), 1
        elif payoff.questions > 1 or matched:
            observations, truths = BATCHES, TRUTHS_OF_A_BATCH * (1 + (payoff.questions == 1))
        size = payoff.layout(observations, truths).size
        times *= min(1, REPORTS * self.precision / (2 * self.strata * self.markets * size))
        more_observations, more_truths, more_markets = LADDER[rung]
        if slow:
            observations, truths, more_truths, times = 1, 2 * TRUTHS, 1, times / 8
        if payoff.evaluator.exact:  # whose noise lies in the markets
            more_observations, more_markets = 1, more_markets * more_observations
        elif truths == 1:
            more_observations, more_truths = more_observations * more_truths, 1
        nodes = observations * more_observations, truths * more_truths
        markets = self.draw_markets(payoff, times * more_markets, rng)
        return payoff.sample(types, markets, payoff.layout(*nodes, matched=matched), rng)


QUICK = Budget(
    strata=12, bids=24, zooms=1, markets=64, samples=2, precision=0.1, rungs=range(1), scans=False
)
"""For the curves that are drawn during training."""
