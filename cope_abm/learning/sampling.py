"""The types, bids and contracts on which a step trains."""

from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.gradients import systematic_sample
from cope_abm.learning.schedule import Step
from cope_abm.learning.settings import Schedule
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market.markets import Markets, Situations
from cope_abm.market.uniform import sobol, spread, strata, uniform

MARKETS = 16  # of rivals, where contracts change smoothly with the bid
BID_WIDTH = Schedule(0.4, 0.06)  # of the central difference, whose bias is of the order of width²
FAR_RANGE = (1e-5, 0.997)  # of the bid range: half the far bids lie evenly in it, half in log-odds


class Batch:
    """What one step draws: types of the agent's own, markets of rivals, and contracts."""

    def __init__(self, agent: PolicyBidder, step: Step) -> None:
        self.agent, self.step = agent, step
        self.collocation_types = draw_collocation_types(agent, step.rng)
        self.many_markets, self.few_markets = draw_markets(agent, step)

    @cached_property
    def situations(self) -> Situations | None:
        """Contracts that bids near its own win, and some that far bids win. None if none wins."""
        agent, (types, bids) = self.agent, self._explored_bids()
        # Where the others matter, markets must be many, and as likely as they are in play.
        opponents = self.many_markets if agent.payoff.evaluator.needs_others else self.few_markets
        offers = opponents.offers(bids)
        weights = opponents.weights[:, None] if agent.payoff.evaluator.needs_others else 1.0
        chances = (weights * offers.hired.any(-1).double()).flatten().numpy()
        if not chances.any():
            return None
        count = agent.settings.sample_size(agent.grain.situations)
        chosen = self.step.rng.choice(len(chances), count, p=chances / chances.sum())
        market, row = (torch.from_numpy(index) for index in np.divmod(chosen, len(types)))
        return agent.payoff.situations(
            opponents, market, types[row], bids[row], offers[market, row]
        )

    def _explored_bids(self) -> tuple[Tensor, Tensor]:
        """Types and their bids [rows, names]."""
        agent, settings, rng = self.agent, self.agent.settings, self.step.rng
        rare = agent.scales.rare_types(uniform(rng, settings.rare_types, agent.people))
        types, points = torch.cat([self.collocation_types, rare]), len(self.collocation_types)
        if not agent.game.is_free("bid") or "bid" in agent.own_rules:
            return types, agent.placed_bids(types)
        noise = self.step.at(BID_WIDTH) * (2 * uniform(rng, *types.shape) - 1)
        near = agent.stages["bid"](agent.scales.bid_inputs(types)) + noise
        roaming = torch.from_numpy(rng.permutation(points)[: int(settings.far_share * points)])
        bids = torch.cat([agent.scales.bid(near), draw_far_bids(agent, len(roaming), rng)])
        return torch.cat([types, self.collocation_types[roaming]]), bids


def draw_collocation_types(agent: PolicyBidder, rng: np.random.Generator) -> Tensor:
    """Types [points, names] at which the bid is trained. Each keeps its stratum."""
    count = agent.settings.anchors * min(agent.people, 2)
    if agent.people == 1:
        return agent.scales.training_types(strata(rng, count)[:, None])
    points = sobol(np.random.default_rng(0), count, agent.people)
    points = points + (uniform(rng, count, agent.people) - 0.5) / count**0.5
    return agent.scales.training_types(1 - (1 - points.abs()).abs())  # reflected into [0, 1]


def draw_markets(agent: PolicyBidder, step: Step) -> tuple[Markets, Markets]:
    """A sample of markets that is large enough for the slope of the bid, and a small part of it.

    Where contracts jump with the bid, only a large sample has markets that straddle a jump.
    """
    settings = agent.settings
    few = settings.sample_size(MARKETS / agent.names)
    needed: float = agent.grain.least_markets
    if agent.game.is_free("bid") and agent.memory.get("jumping", True):
        width = step.at(BID_WIDTH)  # a team has more bids to try, in larger tables
        needed = max(needed, settings.jump_markets / width / agent.names**3)
    each = max(1, settings.sample_size(needed) // few)
    many = agent.payoff.markets(few * each, step.rng)
    if each == 1:
        return many, many
    chosen, weights = systematic_sample(many.weights.view(few, each), 1, uniform(step.rng, few, 1))
    rows = each * torch.arange(few) + chosen[:, 0]
    return many, many.part(rows, weights)


def draw_far_bids(agent: PolicyBidder, count: int, rng: np.random.Generator) -> Tensor:
    """Bids [count, names] all over the range, in random order."""
    u = uniform(rng, count, agent.names)
    u[:, 0] = strata(rng, count)[rng.permutation(count)]
    return agent.game.bid_range.at(spread(u, *FAR_RANGE))
