"""The search for each type's best bid."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.response import Free, Responder
from cope_abm.audit.sample import Sample
from cope_abm.economy import TypeLaw
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.draws import spread

LOWEST, HIGHEST = 1e-5, 1 - 1e-3  # of the range: how near the grid comes to the ends themselves
BRACKET = 2  # points of the grid on either side of the best, between which the zoom starts
ZOOM_POINTS = 7
NEIGHBOURS = (0.01, 0.04, 0.15)  # steps from the present bid, in log-odds of its place in the range
EDGE = 1e-3  # of the range, so that a bid at an end has neighbours too
FINAL_MARKETS = 4  # times the budget's markets, on which the candidates are compared
DUEL_MARKETS = 16  # the same for the winner against the present bid


def bid_grid(law: TypeLaw, count: int, jumps: Tensor) -> Tensor:
    """Bids over the whole range, closer toward its ends, and on both sides of each jump."""
    inner = spread(torch.linspace(0, 1, count - 2, dtype=torch.float64), LOWEST, HIGHEST)
    return torch.cat([law.at(torch.cat([inner, tensor([0.0, 1.0])])), jumps.flatten()]).unique()


@dataclass(frozen=True)
class BidSearch:
    """Bids are rated by the best response that follows them, always on common markets."""

    agent: Bidder
    responder: Responder
    grid: Tensor
    budget: Budget
    rng: np.random.Generator

    def best(
        self, types: Tensor, present: Tensor, free: Free, negligible: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The best bid for each type, and what the search expects it to add to the present one.

        A type keeps its present bid unless another adds more than `negligible` [types].
        """
        if not (Free.BID in free and self.agent.game.mechanism.takes_bids):
            return present, torch.zeros_like(types)
        truthful = self.agent.game.truthful_bids(types)
        candidates = [present, truthful, *self._global(types, free), *self._local(present)]
        rated = self._rate(types, torch.stack(candidates), free, FINAL_MARKETS)
        gain, choice = (rated - rated[0]).max(0)
        bids = torch.stack(candidates).gather(0, choice[None])[0]
        # The best of many is flattered by chance, so it meets the present bid once more.
        if (moved := gain > negligible).any():
            duel = torch.stack([present[moved], bids[moved]])
            gain[moved] = self._rate(types[moved], duel, free, DUEL_MARKETS).diff(dim=0)[0]
        return bids.where(gain > negligible, present), gain.where(gain > negligible, 0.0)

    def _global(self, types: Tensor, free: Free) -> list[Tensor]:
        """The best bid of the grid, and the best after each zoom."""
        grid, index = self.grid, self._rate(types, self.grid[:, None], free, 1).argmax(0)
        low, best, high = (
            grid[(index + k).clamp(0, len(grid) - 1)] for k in (-BRACKET, 0, BRACKET)
        )
        found, steps = [best], torch.linspace(0, 1, ZOOM_POINTS, dtype=torch.float64)[:, None]
        for _ in range(self.budget.zooms):
            trials = torch.lerp(low, high, steps)
            index = self._rate(types, trials, free, 2).argmax(0, keepdim=True)
            low, best, high = (
                trials.gather(0, (index + k).clamp(0, ZOOM_POINTS - 1))[0] for k in (-1, 0, 1)
            )
            found.append(best)
        return found

    def _local(self, present: Tensor) -> list[Tensor]:
        """Bids beside the present one, where a small gain could drown in the grid's noise."""
        law = self.agent.game.bid_range
        position = law.position(present)
        reach = position * (1 - position) + EDGE
        sizes = NEIGHBOURS[-self.budget.zooms :]
        return [law.at(position + sign * size * reach) for size in sizes for sign in (-1, 1)]

    def _rate(self, types: Tensor, bids: Tensor, free: Free, markets: int) -> Tensor:
        sample = Sample.draw(self.agent, markets * self.budget.markets, self.rng)
        return sample.rate(self.responder, free, types, bids)
