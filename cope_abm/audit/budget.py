"""How large the audit's search and its samples are."""

from dataclasses import dataclass, replace

import numpy as np

from cope_abm.audit.responders.closed_form import exact_responder
from cope_abm.audit.sampling.layouts import quietest_layout
from cope_abm.audit.sampling.sample import PLAIN, Layout
from cope_abm.market import Bidder

FEWEST_MARKETS = 16
FEWEST_STRATA = 6
# Random contracts are not stratified as rivals are: each market brings a single draw. So samples
# take so many times the markets, and ratings of bids so many times that again.
RANDOM_CONTRACTS, RATING_RANDOM_CONTRACTS = 3, 12
# A sample of played-out bids, in budgets of markets. The rivals' whole play costs 16 times as much.
PLAYED_ALONE, PLAYED_AMONG_OTHERS = 4, 0.25


@dataclass(frozen=True)
class Budget:
    strata: int = 64
    """Of types, with two drawn from each. More are added where contracts jump."""
    bids: int = 96
    """On the grid over the whole range."""
    zooms: int = 3
    """Rounds of refinement around the best bid of the grid."""
    markets: int = 192
    """Of rivals, for the grid and in each replicate."""
    replicates: int = 16
    """Fresh samples on which a deviation is measured. Their spread gives the error bar."""
    rating: int = 1
    """A factor on the markets while bids are rated, to find the best."""
    played: float = PLAYED_ALONE
    """A factor on the markets of a sample in which bids are played out."""
    precision: float = 1.0
    """Multiplies the nodes of a numerical search for the best effort and report."""
    thorough: bool = True
    """Whether to look for jumps in the contracts, and to measure noisy types anew."""
    layout: Layout = PLAIN
    """Of the samples in which a play is measured."""

    def scaled(self, effort: float) -> "Budget":
        """With `effort` times the markets and nodes, as the key `audit.effort` asks."""
        markets = max(FEWEST_MARKETS, round(self.markets * effort))
        return replace(self, markets=markets, precision=self.precision * effort)

    def suited_to(self, agent: Bidder, rng: np.random.Generator) -> "Budget":
        """This budget, shifted toward where the agent's game has its noise and its costs."""
        budget = self
        if agent.game.has_random_contracts:
            budget = replace(
                budget,
                markets=RANDOM_CONTRACTS * self.markets,
                rating=RATING_RANDOM_CONTRACTS if self.thorough else 1,
                strata=max(FEWEST_STRATA, self.strata // 2),
            )
        if agent.payoff.evaluator.needs_others:
            budget = replace(budget, played=PLAYED_AMONG_OTHERS)
        if exact_responder(agent.payoff):
            return budget
        # Each contract now takes a search and an integral of its own, so there are fewer of them.
        return replace(
            budget,
            strata=max(FEWEST_STRATA, self.strata * 3 // 8),
            bids=self.bids * 2 // 3,
            markets=max(FEWEST_MARKETS, budget.markets // 3),
            layout=quietest_layout(agent, rng) if self.thorough else PLAIN,
        )


QUICK = Budget(strata=12, bids=24, zooms=1, markets=64, replicates=2, precision=0.1, thorough=False)
"""For the curves that are drawn during training."""
