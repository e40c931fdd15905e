"""Whether truthful bidding is strictly best, or only as good as some lie."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.conduct import conduct_of
from cope_abm.audit.proposers.proposal import Proposal, rate
from cope_abm.audit.search import Search
from cope_abm.economy.numerics import tensor
from cope_abm.market.gain import gain
from cope_abm.market.markets import Markets

TYPES = 16
# Whatever the audit's budget: with fewer markets, no rival may bid between the truth and the lie.
BUDGET = Budget(strata=TYPES // 2, markets=192, samples=4)
LIES = (-0.3, -0.1, 0.1, 0.3)  # of the range of bids
CLEARLY = 0.05  # of that range: a bid that lies nearer to the type is not clearly different
CHANGED = 0.01  # a term that moves by this share has changed, and so must this share of markets
FREE = 1e-6  # of the cost of the work: a loss below it is rounding


@dataclass(frozen=True)
class Tie:
    """A type that can make another bid, get other contracts and lose nothing."""

    type: float
    bid: float
    declines: bool  # whether it then declines more contracts
    tied_types: tuple[float, float]  # the lowest and highest of those tried that have a tie


def find_tie(search: Search) -> Tie | None:
    """The tie that changes most contracts. The responder proposes, and fresh markets confirm."""
    payoff, responder, rng = search.payoff, search.responder, search.rng
    game, law = payoff.game, payoff.game.bid_range
    types = payoff.role.law.ppf((torch.arange(TYPES, dtype=torch.float64) + 0.5) / TYPES)
    truthful, markets = game.truthful_bids(types), payoff.markets(BUDGET.markets, rng)
    lies = law.at(law.position(truthful) + tensor(LIES)[:, None])
    changed = _changed_share(markets, truthful, lies)
    counts = (changed >= CHANGED) & ((lies - truthful).abs() >= CLEARLY * (law.high - law.low))
    if not counts.any():
        return None

    rated = rate(payoff, responder, game.free, types, torch.cat([truthful[None], lies]), markets)
    rounding = FREE * markets.mean(game.cost(markets.offers(truthful[:, None]).effort, types))
    counts &= rated[1:] - rated[0] >= -rounding
    if not counts.any():
        return None

    changed, choice = (changed * counts).max(0)
    bids = lies.gather(0, choice[None])[0]
    plays = [Proposal(payoff, types, one, responder, game.free) for one in (bids, truthful)]
    samples = [BUDGET.sample(payoff, types, rng) for _ in range(BUDGET.samples)]
    found = gain(
        lambda *given: payoff.value(*given)[None],
        plays[0],
        plays[1],
        samples,
        utility=payoff.utility,
    )
    if not (tied := (changed > 0) & (found.mean - found.margin(TYPES) >= -rounding)).any():
        return None

    one = int((changed * tied).argmax())
    conduct = conduct_of(payoff, plays[0], plays[1], samples[0]).iloc[one]
    span = float(types[tied].min()), float(types[tied].max())
    return Tie(
        float(types[one]), float(bids[one]), conduct["declined"] > conduct["present_declined"], span
    )


def _changed_share(markets: Markets, truthful: Tensor, lies: Tensor) -> Tensor:
    """The share of markets [lies, types] in which the lie gets another contract."""
    before, after = markets.offers(truthful[None, :, None]), markets.offers(lies[..., None])
    moved = [(a - b).abs() > CHANGED * a.abs() for a, b in zip(before, after, strict=True)]
    return markets.mean(torch.stack(moved).any(0)[..., 0].double())
