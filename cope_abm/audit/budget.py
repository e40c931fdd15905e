"""How large the audit's search and its samples are."""

from dataclasses import dataclass, replace

import numpy as np

from cope_abm.audit.responders.closed_form import exact_responder
from cope_abm.audit.sampling.layouts import quietest_layout
from cope_abm.audit.sampling.sample import PLAIN, Layout
from cope_abm.market import Bidder

FEWEST_MARKETS = 16
FEWEST_STRATA = 6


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
    precision: float = 1.0
    """Multiplies the nodes of a numerical search for the best effort and report."""
    thorough: bool = True
    """Whether to look for jumps in the contracts, and to measure noisy types anew."""
    layout: Layout = PLAIN
    """Of the samples in which a play is measured."""

    def scaled(self, effort: float) -> "Budget":
        markets = max(FEWEST_MARKETS, round(self.markets * effort))
        return replace(self, markets=markets, precision=self.precision * effort)

    def suited_to(self, agent: Bidder, rng: np.random.Generator) -> "Budget":
        """Fewer types and markets where each contract takes a search and an integral of its own."""
        game, markets, strata = agent.game, self.markets, self.strata
        if game.has_random_contracts:  # a market is then one lot, and lots are not stratified
            markets, strata = 3 * markets, max(FEWEST_STRATA, strata // 2)
        if exact_responder(agent.payoff):
            return replace(self, markets=markets, strata=strata)
        return replace(
            self,
            strata=max(FEWEST_STRATA, self.strata * 3 // 8),
            bids=self.bids * 2 // 3,
            markets=max(FEWEST_MARKETS, markets // 3),
            layout=quietest_layout(agent, rng) if self.thorough else PLAIN,
        )


QUICK = Budget(strata=12, bids=24, zooms=1, markets=64, replicates=2, precision=0.1, thorough=False)
"""For the curves that are drawn during training."""
