"""The types, bids and contracts on which a step trains."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.cooling import Step
from cope_abm.learning.gradients import systematic_sample
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import Situations, situations_among
from cope_abm.market.draws import sobol, spread, strata, uniform
from cope_abm.market.rivals import Rivals, draw_rivals

FAR_RANGE = (1e-5, 0.997)  # of the bid range: half the far bids lie evenly in it, half in log-odds


def draw_anchors(agent: PolicyBidder, rng: np.random.Generator) -> Tensor:
    """Types [anchors, names], each of which stays in its own neighbourhood from step to step."""
    count = agent.settings.anchors * min(agent.people, 2)
    if agent.people == 1:
        return agent.scales.training_types(strata(rng, count)[:, None])
    points = sobol(np.random.default_rng(0), count, agent.people)
    points = points + (uniform(rng, count, agent.people) - 0.5) * count**-0.5
    return agent.scales.training_types(1 - (1 - points.abs()).abs())  # reflected into [0, 1]


def draw_markets(agent: PolicyBidder, step: Step) -> tuple[Rivals, Rivals]:
    """A sample of markets that is large enough for the slope of the bid, and a small part of it.

    Where contracts jump with the bid, only a large sample has markets that straddle a jump.
    """
    settings = agent.settings
    few = settings.sample_size(settings.markets / agent.names)
    needed = settings.markets_among_others if agent.payoff.needs_others else 0.0
    if agent.game.mechanism.takes_bids and agent.memory.get("jumping", True):
        needed = max(needed, settings.jump_markets / step.at(settings.bid_width) / agent.names**3)
    each = max(1, settings.sample_size(needed) // few)
    many = draw_rivals(agent, few * each, step.rng)
    if each == 1:
        return many, many
    chosen, weights = systematic_sample(many.weights.view(few, each), 1, uniform(step.rng, few, 1))
    rows = each * torch.arange(few) + chosen[:, 0]
    kept = {name: getattr(many, name)[rows] for name in ("types", "placed", "places")}
    return many, replace(many, **kept, weights=weights)


def draw_far_bids(agent: PolicyBidder, count: int, rng: np.random.Generator) -> Tensor:
    """Bids [count, names] all over the range, in random order."""
    u = uniform(rng, count, agent.names)
    u[:, 0] = strata(rng, count)[rng.permutation(count)]
    return agent.game.bid_range.at(spread(u, *FAR_RANGE))


def draw_situations(
    agent: PolicyBidder, anchors: Tensor, many: Rivals, few: Rivals, step: Step
) -> Situations | None:
    """Contracts that bids near its own win, and some that far bids win. None if none is won."""
    settings, scales, rng = agent.settings, agent.scales, step.rng
    rare = scales.rare_types(uniform(rng, settings.rare_types, agent.people))
    types = torch.cat([anchors, rare])
    if not agent.game.mechanism.takes_bids:
        bids = agent.placed_bids(types)
    else:
        noise = step.at(settings.bid_width) * (2 * uniform(rng, *types.shape) - 1)
        bids = scales.bid(agent.stages["bid"](scales.bid_inputs(types)) + noise)
        far = anchors[rng.permutation(len(anchors))[: int(settings.far_share * len(anchors))]]
        types, bids = (
            torch.cat([types, far]),
            torch.cat([bids, draw_far_bids(agent, len(far), rng)]),
        )
    rivals = many if agent.payoff.needs_others else few
    offers = rivals.offers(bids)
    chances = offers.hired.any(-1).double()
    if agent.payoff.needs_others:  # then the markets must be as likely as in play
        chances = chances * rivals.weights[:, None]
    if not chances.any():
        return None
    chances = (chances / chances.sum()).flatten().numpy()
    chosen = rng.choice(len(chances), settings.sample_size(settings.situations), p=chances)
    market, row = (torch.from_numpy(index) for index in np.divmod(chosen, len(types)))
    return situations_among(rivals, market, types[row], bids[row], offers[market, row])
