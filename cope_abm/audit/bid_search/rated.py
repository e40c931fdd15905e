"""The search for each type's best bid, by the responder's rating of the contracts that it wins.

    rating(θ, b) = E over markets of [ the best response's payoff under the contract for b ]

1. A grid over the whole range finds the best region, and a few zooms the best bid in it.
2. The winner meets the present bid again on new markets, since the best of many is flattered.
3. Where payments depend on the others, or contracts on chance, `played_out` has the last word.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.bid_search.played_out import PlayedBids
from cope_abm.audit.budget import Budget
from cope_abm.audit.responders.response import DeviationSet, Responder
from cope_abm.audit.sampling.sample import Sample
from cope_abm.economy import TypeLaw
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.draws import spread

LOWEST, HIGHEST = 1e-5, 1 - 1e-3  # of the range: how near the grid comes to the ends themselves
BRACKET = 2  # points of the grid on either side of the best, between which the zoom starts
ZOOM_POINTS = 5
NEIGHBOURS = (0.01, 0.04, 0.15)  # steps from the present bid, whose gain the grid could drown
EDGE = 1e-3  # of the range, so that a bid at an end has neighbours too
GRID_MARKETS, ZOOM_MARKETS, FINAL_MARKETS = 1, 2, 3  # times the budget's, to find the winner
DUEL_MARKETS = (1, 8, 48)  # times the budget's, in the rounds of the winner against the present bid
WINDOW = 0.2  # the step to the ends of the cubic's stencil
STENCIL = torch.linspace(-1, 1, 7, dtype=torch.float64)
# Times the noise, which the stencil measures. The winner was the best of about a dozen candidates.
CLEAR_OF_NOISE = critical_t(len(STENCIL), tests=12)
# Times the negligible gain, for one that only the cubic shows. That is still under a third of the
# tolerance, so no gain that matters is lost.
THROUGH_NOISE = 3


class BestBids(NamedTuple):
    """Tensors [types]."""

    bids: Tensor
    gain: Tensor  # what the search expects the bid to add to the present one
    noise: Tensor  # of that gain in one sample, for a step so small that a sample may miss its cost
    unconfirmed: Tensor  # a gain that a small step may bring, but that is lost in noise


def bid_grid(law: TypeLaw, count: int, jumps: Tensor) -> Tensor:
    """Bids over the whole range, closer toward its ends, and on both sides of each jump."""
    inner = spread(torch.linspace(0, 1, count - 2, dtype=torch.float64), LOWEST, HIGHEST)
    return torch.cat([law.at(torch.cat([inner, tensor([0.0, 1.0])])), jumps.flatten()]).unique()


@dataclass(frozen=True)
class BidSearch:
    """All bids that are compared meet the same markets. `grid` [B] holds the bids to start from."""

    agent: Bidder
    responder: Responder
    grid: Tensor
    jumps: Tensor  # bids on both sides of each jump in the contracts
    budget: Budget
    rng: np.random.Generator

    def best(
        self, types: Tensor, present: Tensor, deviations: DeviationSet, negligible: Tensor
    ) -> BestBids:
        """The best bid for each of `types`, followed by the best response in `deviations`.

        `types`, their `present` bids and the `negligible` gains are [types]. A type keeps its
        present bid unless another adds more than that.
        """
        found = BestBids(present.clone(), *torch.zeros(3, len(types), dtype=torch.float64))
        game = self.agent.game
        if DeviationSet.BID not in deviations.left_by(game):
            return found
        truthful = game.truthful_bids(types)
        nearby = [self._beside(present, sign * size) for size in NEIGHBOURS for sign in (-1, 1)]
        candidates = torch.stack([present, truthful, *self._global(types, deviations), *nearby])
        rated = self._rate(types, candidates, deviations, self.budget.rating * FINAL_MARKETS)
        gain, choice = (rated - rated[0]).max(0)
        winner, undecided = candidates.gather(0, choice[None])[0], gain > negligible
        for markets in DUEL_MARKETS:
            if markets == DUEL_MARKETS[-1]:  # so large a sample only checks the moves
                undecided &= found.bids != present
            if undecided.any():
                rows = undecided.nonzero()[:, 0]
                given = types[rows], present[rows], winner[rows], negligible[rows]
                duel, undecided[rows] = self._duel(*given, deviations, markets)
                for whole, part in zip(found, duel, strict=True):
                    whole[rows] = part
        played = PlayedBids(
            self.agent, self.responder, deviations, types, present, self.budget, self.rng
        )
        alone = not self.agent.payoff.evaluator.needs_others
        # Random contracts make the rating noisy but not biased, so its moves stand if they gain
        # when taken together.
        if alone and (not game.has_random_contracts or played.gain_together(found.bids)):
            return found
        at_jumps = self.jumps.view(-1, 1).expand(-1, len(types))
        trials = torch.stack([found.bids, *at_jumps])
        bids, gain, unconfirmed = played.best(trials, self._beside, negligible)
        return BestBids(bids, gain, found.noise * (bids == found.bids), unconfirmed)

    def _duel(
        self,
        types: Tensor,
        present: Tensor,
        winner: Tensor,
        negligible: Tensor,
        deviations: DeviationSet,
        markets: int,
    ) -> tuple[BestBids, Tensor]:
        """The best of many is flattered by chance, so it meets the present bid on new markets.

        Where a bid decides who wins, the payoff in a sample is a staircase, with a step at each
        rival's bid, and some step nearby always looks like a gain. So a nearby winner must stand
        out of that noise. Otherwise a cubic through the neighbouring bids, which evens the steps
        out, gives the best one. Also returns where more markets could change the outcome.
        """
        trials = torch.cat([self._beside(present, WINDOW * STENCIL[:, None]), winner[None]])
        first, second = (self._rate(types, trials, deviations, markets) for _ in range(2))
        first, second = (rated - rated[len(STENCIL) // 2] for rated in (first, second))
        gains, noise = (first + second) / 2, (first - second)[:-1].square().mean(0).sqrt() / 2
        far = (winner < trials[0]) | (winner > trials[-2])
        wins = (gains[-1] > negligible) & (far | (gains[-1] > CLEAR_OF_NOISE * noise))

        steps = torch.linspace(-1, 1, 201, dtype=torch.float64)
        cubic = torch.linalg.lstsq(torch.linalg.vander(STENCIL, N=4), gains[:-1]).solution
        smooth, step = (torch.linalg.vander(steps, N=4) @ cubic - cubic[0]).max(0)
        slides = ~wins & (noise > negligible) & (smooth > THROUGH_NOISE * negligible)
        bids = winner.where(
            wins, self._beside(present, WINDOW * steps[step]).where(slides, present)
        )
        undecided = (noise > negligible) & (gains[-1] < 2 * CLEAR_OF_NOISE * noise)
        # A stratified sample's noise falls in proportion to its size.
        noise = noise * 2**0.5 * markets * ((wins & ~far) | slides)
        gain = gains[-1] * wins + smooth * slides
        return BestBids(bids, gain, noise, torch.zeros_like(gain)), undecided

    def _global(self, types: Tensor, deviations: DeviationSet) -> list[Tensor]:
        """The best bid [types] of the grid, and the best after each zoom."""
        grid, more = self.grid, self.budget.rating
        index = self._rate(types, grid[:, None], deviations, more * GRID_MARKETS).argmax(0)
        low, best, high = (
            grid[(index + k).clamp(0, len(grid) - 1)] for k in (-BRACKET, 0, BRACKET)
        )
        found, steps = [best], torch.linspace(0, 1, ZOOM_POINTS, dtype=torch.float64)[:, None]
        for _ in range(self.budget.zooms):
            trials = torch.lerp(low, high, steps)
            index = self._rate(types, trials, deviations, more * ZOOM_MARKETS).argmax(
                0, keepdim=True
            )
            low, best, high = (
                trials.gather(0, (index + k).clamp(0, ZOOM_POINTS - 1))[0] for k in (-1, 0, 1)
            )
            found.append(best)
        return found

    def _beside(self, bids: Tensor, step: Tensor | float) -> Tensor:
        """Bids a `step` away, in the log-odds of their place in the range."""
        law = self.agent.game.bid_range
        position = law.position(bids)
        return law.at(position + step * (position * (1 - position) + EDGE))

    def _rate(self, types: Tensor, bids: Tensor, deviations: DeviationSet, markets: int) -> Tensor:
        """Ratings [B, types] of `bids` [B, types or 1] on `markets` budgets of new markets."""
        sample = Sample.draw(self.agent, markets * self.budget.markets, self.rng)
        return sample.rate(self.responder, deviations, types, bids)
