"""Whether truthful bidding is strictly best, or only as good as some lie."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.response import DeviationSet, Responder
from cope_abm.audit.sampling.sample import Play, Sample, gains_in, responding
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import BiddingOpponents

TYPES = 16
MARKETS = 192  # whatever the budget: with fewer, no rival may bid between the truth and the lie
LIES = (-0.3, -0.1, 0.1, 0.3)  # of the range of bids
CLEARLY = 0.05  # of that range: a bid that lies nearer to the type is not clearly different
CHANGED = 0.01  # a term that moves by this share has changed, and so must this share of markets
FREE = 1e-6  # of the cost of the work: a loss below it is rounding
REPLICATES = 4


@dataclass(frozen=True)
class Tie:
    """A type that can make another bid, get other contracts and lose nothing."""

    type: float
    bid: float
    declines: bool  # whether it then declines more contracts
    tied_types: tuple[float, float]  # the lowest and highest of those tried that have a tie


def find_tie(agent: Bidder, responder: Responder, rng: np.random.Generator) -> Tie | None:
    """The tie that changes most contracts. The search proposes, and fresh markets confirm."""
    law = agent.game.bid_range
    types = agent.group.types.ppf((torch.arange(TYPES, dtype=torch.float64) + 0.5) / TYPES)
    truthful = agent.game.truthful_bids(types)
    lies = law.at(law.position(truthful) + tensor(LIES)[:, None])
    sample = Sample.draw(agent, MARKETS, rng)
    changed = _changed_share(sample.opponents, truthful, lies)
    counts = (changed >= CHANGED) & ((lies - truthful).abs() >= CLEARLY * (law.high - law.low))
    rated = sample.rate(responder, DeviationSet.ALL, types, torch.cat([truthful[None], lies]))
    asked = sample.opponents.offers(truthful[:, None]).effort[..., 0]
    rounding = FREE * sample.opponents.mean(agent.game.economy.cost(asked, types.expand_as(asked)))
    counts &= rated[1:] - rated[0] >= -rounding
    if not counts.any():
        return None

    changed, choice = (changed * counts).max(0)
    bids = lies.gather(0, choice[None])[0]
    plays: list[Play] = [responding(one, responder, DeviationSet.ALL) for one in (truthful, bids)]
    found = [Sample.draw(agent, MARKETS, rng).measure(types, plays) for _ in range(REPLICATES)]
    gains = gains_in(agent.payoff, found)
    margin = critical_t(REPLICATES, tests=TYPES) * gains.std(0) / REPLICATES**0.5
    tied = (changed > 0) & (gains.mean(0) - margin >= -rounding)
    if not tied.any():
        return None
    one, (truth, lie) = int((changed * tied).argmax()), found[0]
    declined = [float(play["hired"][one] - play["accepted"][one]) for play in (truth, lie)]
    span = float(types[tied].min()), float(types[tied].max())
    return Tie(float(types[one]), float(bids[one]), declined[1] > declined[0], span)


def _changed_share(opponents: BiddingOpponents, truthful: Tensor, lies: Tensor) -> Tensor:
    """The share of markets [lies, types] in which the lie gets another contract."""
    before, after = opponents.offers(truthful[None, :, None]), opponents.offers(lies[..., None])
    moved = [(a - b).abs() > CHANGED * a.abs() for a, b in zip(before, after, strict=True)]
    return opponents.mean(torch.stack(moved).any(0)[..., 0].double())
