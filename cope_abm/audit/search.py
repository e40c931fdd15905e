"""The proposals for one agent: its types, the money at stake, and each type's best deviation."""

from collections.abc import Collection

import numpy as np
import torch

from cope_abm.audit.budget import Budget
from cope_abm.audit.proposers.bids import BestBids, BidSearch, bid_grid
from cope_abm.audit.proposers.jumps import find_jumps
from cope_abm.audit.proposers.responders import ExactResponder
from cope_abm.audit.proposers.responses import find_responder
from cope_abm.audit.stakes import NEGLIGIBLE, ONE_TYPE, Stakes, Tolerances
from cope_abm.audit.types import draw_types
from cope_abm.economy.numerics import TINY, tensor
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Strategy, View


class Search:
    """Finds the best responses once, and then the best bids for any set of decisions.

    tolerance: the share of the net stake that counts as no gain.
    least_stake: a floor under the stakes, in money.
    """

    def __init__(
        self,
        payoff: Payoff,
        present: Strategy,
        tolerance: float,
        budget: Budget,
        rng: np.random.Generator,
        least_stake: float = 0.0,
    ) -> None:
        game, self.payoff, self.present, self.rng = payoff.game, payoff, present, rng
        self.budget = budget = budget.suited_to(payoff, searched=not ExactResponder.of(payoff))
        scans = budget.scans and game.mechanism.takes_bids and not game.on_labels
        self.jumps = find_jumps(payoff, rng) if scans else tensor([]).view(0, 2)
        self.types, weights = draw_types(payoff, budget.strata, self.jumps[:, 0], rng)
        stakes = Stakes.measure(payoff, self.types, budget, rng)
        self.tolerances = Tolerances(tolerance, weights, stakes, least_stake)
        self.bids = present.placed_bids(self.types[:, None])[:, 0]
        self.grid = self.bids[:1]
        if game.is_free("bid"):
            self.grid = bid_grid(game.bid_range, budget.bids, self.jumps)
        covered = self.grid if game.on_labels else torch.cat([self.grid, self.bids]).unique()
        covered = torch.cat([covered, (covered[1:] + covered[:-1]) / 2])
        negligible = stakes.negligible(tolerance)
        self.responder = find_responder(payoff, covered, negligible, budget.precision, rng)

    def best_bids(self, free: Collection[str]) -> BestBids:
        """For an agent who may deviate in the `free` decisions."""
        if "bid" not in free:
            return BestBids(self.bids, *torch.zeros(3, len(self.types), dtype=torch.float64))
        # The rating of the present bid is lowered by its error bound, and may be that far off too.
        negligible = NEGLIGIBLE * self.tolerances.by_type / ONE_TYPE
        negligible = negligible + 2 * self._error_bounds() + TINY
        known = self.payoff, self.responder, free, self.types, self.bids, negligible
        return BidSearch(*known, self.budget, self.rng).best(self.grid, self.jumps)

    def _error_bounds(self) -> torch.Tensor:
        """The responder's mean error bound [types] for the contracts that the present bids get."""
        markets = self.payoff.markets(self.budget.markets, self.rng)
        contracts = markets.offers(self.bids[:, None]).map(lambda term: term.reshape(-1, 1))
        bids = self.bids.repeat(len(markets))[:, None]
        bounds = self.responder.error_bounds(View(bids, bids, contracts)) * contracts.hired
        return markets.mean(bounds.view(len(markets), -1))
