"""One step of learning for the bid."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.learning.scales import BID_LIMIT
from cope_abm.learning.strategy import annealed
from cope_abm.market.draws import spread, strata, uniform
from cope_abm.market.rivals import Rivals, draw_rivals
from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.learning.learner import GradientLearner

MARGIN_RIVALS = 40  # over the width: markets searched for those in which it decides the hiring
SEARCH_SHARE = 0.12  # of the steps, in which each type also tries bids all over the range
SEARCH_UNTIL = 0.6
SEARCH_BIDS = 12
NEGLIGIBLE = 3e-4  # of the median type's stake: with less, a payoff shows only clumsy work


def improve_bids(
    agent: "GradientLearner",
    types: Tensor,
    rivals: Rivals,
    progress: float,
    rng: np.random.Generator,
) -> Contracts:
    """Move the bids of `types` [anchors, names] uphill.

    Returns contracts [markets, ·, anchors, names], near those bids and far from them, on which
    the later decisions can train.
    """
    scales, stage = agent.scales, agent.stages["bid"]
    inputs = scales.bid_inputs(types)
    action = stage(inputs)
    width = annealed(0.4, 0.03, progress)
    nearby = _either_side(agent, types, action, width)
    anywhere = _anywhere(agent, len(types), rng)[rng.permutation(len(types))]
    contracts = rivals.offers(torch.cat([nearby.flatten(0, 1), anywhere[None]]))

    slope, stake = _slope(agent, types, nearby, rivals, contracts[:, :-1], width, rng)
    rate = annealed(0.25, 0.0005, progress)
    moves = rate * _normalised(agent.memory, slope)
    if agent.names == 1:
        involved = stake / (stake + NEGLIGIBLE * stake.median() + 1e-300)
        ripples = _ripples(inputs[:, 0, 0], action[:, 0], involved[:, 0])[:, None]
        moves = involved * moves - (min(0.5, 80 * rate) * ripples).clamp(-rate, rate)
    if 0.1 < progress < SEARCH_UNTIL and rng.random() < SEARCH_SHARE:
        better, bids = _search(agent, types, scales.bid(action), rivals, rng)
        target = scales.bid_action(bids).where(bids > agent.game.bid_range.low, -BID_LIMIT)
        moves = torch.where(better, target - action, moves)
    moves = (action + moves).clamp(-BID_LIMIT, BID_LIMIT) - action
    stage.nudge(inputs.flatten(0, 1), moves.flatten(), torch.ones_like(moves).flatten())
    return contracts


def _either_side(agent: "GradientLearner", types: Tensor, action: Tensor, width: float) -> Tensor:
    """Bids [2, names, anchors, names]: each name in turn a little lower, then a little higher."""
    law, bids = agent.game.bid_range, agent.scales.bid(action.clamp(-16, 16))
    position = law.position(bids)
    step = width * position * (1 - position)
    # Below the lowest of all bids there is nothing more to win, and no step crosses that kink.
    # Types cheaper than those drawn may bid a little lower still.
    lowest = position.min() - 2 * width * agent.group.types.position(types.min())
    down = torch.minimum(step, position - lowest)
    steps = torch.stack([-down, torch.maximum(down, step / 2)])
    return law.at(position + steps[:, None] * torch.eye(agent.names)[:, None])


def _anywhere(agent: "GradientLearner", count: int, rng: np.random.Generator) -> Tensor:
    """Bids [count, names] all over the range."""
    u = strata(rng, count)[:, None].repeat(1, agent.names)
    u[:, 1:] = uniform(rng, count, agent.names - 1)
    return agent.game.bid_range.at(spread(u, 1e-4, 1 - 1e-2))


def _worth(
    agent: "GradientLearner",
    types: Tensor,
    contracts: Contracts,
    rows: Tensor,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """The team's payoff and stake under its own later decisions, where `rows` is true.

    An agent that can decline has nothing to lose by winning a bad contract, so truthful bidding
    is only weakly best. A slight chance of accepting by mistake breaks that tie.
    """
    index = rows.nonzero(as_tuple=True)
    offered = contracts[index]
    shift = uniform(rng, len(rows), 1)[index[0]]
    value, stake = agent.appraise(types.expand_as(contracts.effort)[index], offered, 32, shift)
    felt = agent.group.training.get("tremble", 0.03) * stake
    slip = felt * (value / (felt + 1e-300)).asinh().clamp(-3, 3)
    value = torch.where(agent.would_accept(value, stake), value, slip) + agent.declining(offered)
    totals = torch.zeros(2, *rows.shape, dtype=torch.float64)
    totals[0][index], totals[1][index] = ((x * offered.hired).sum(-1) for x in (value, stake))
    return totals[0], totals[1]


def _slope(
    agent: "GradientLearner",
    types: Tensor,
    nearby: Tensor,
    rivals: Rivals,
    contracts: Contracts,
    width: float,
    rng: np.random.Generator,
) -> tuple[Tensor, Tensor]:
    """The rise in payoff [anchors, names] from the lower to the higher of the `nearby` bids.

    Also the most that the lower bid puts at stake in any market.

    Where one bid wins a whole contract and the other nothing, the few markets in which that
    happens carry much of the gradient, and a larger sample is searched for them.
    """

    def rise(sample: Rivals, offers: Contracts, wanted: Tensor) -> tuple[Tensor, Tensor]:
        worth, stake = _worth(agent, types, offers, offers.hired.any(-1) & wanted[:, None], rng)
        return sample.mean(worth[:, 1] - worth[:, 0]).T, stake[:, 0].amax(0).T

    def decisive(offers: Contracts) -> Tensor:
        hired = offers.effort > 0
        return (hired[:, 0] != hired[:, 1]).any(-1)

    contracts = contracts.map(lambda term: term.unflatten(1, (2, agent.names)))
    at_margin = decisive(contracts)
    if not _all_or_nothing(agent, rivals):
        return rise(rivals, contracts, at_margin | True)
    many = draw_rivals(agent, int(MARGIN_RIVALS / width) // agent.names**3, rng)
    offers = many.offers(nearby)
    usual, rare = rise(rivals, contracts, ~at_margin), rise(many, offers, decisive(offers))
    return usual[0] + rare[0], torch.maximum(usual[1], rare[1])


def _all_or_nothing(agent: "GradientLearner", rivals: Rivals) -> bool:
    """Whether the requested effort has been seen to fall to zero in one jump as the bid rises."""
    if "probes" not in agent.memory:
        agent.memory |= {"probes": torch.zeros(()), "jumps": torch.zeros(())}
    if agent.memory["probes"] < 5:
        places = spread(torch.linspace(0, 1, 1025, dtype=torch.float64), 1e-5, 1 - 1e-3)
        bids = agent.game.bid_range.at(places)
        effort = rivals.offers(bids[:, None].expand(-1, agent.names)).effort.sum(-1)
        last = (effort[:, 2:] == 0) & (effort[:, 1:-1] > 0.9 * effort[:, :-2])
        agent.memory["probes"] = agent.memory["probes"] + 1
        agent.memory["jumps"] = agent.memory["jumps"] + last.sum()
    return bool(agent.memory["jumps"] > 0)


def _normalised(memory: dict[str, Tensor], slope: Tensor) -> Tensor:
    """The slope over its recent size, anchor by anchor: rare winners learn as fast as any."""
    size = memory.get("slope_size", slope.abs())
    scale = torch.maximum(size, slope.abs() / 3)
    memory["slope_size"] = 0.8 * size + 0.2 * slope.abs()
    return slope / (scale + 1e-300)


def _ripples(inputs: Tensor, actions: Tensor, involved: Tensor) -> Tensor:
    """What is left of the bid function after local parabolas are fitted to it.

    When all bid against all, ripples feed on each other and drag bids down. They are damped,
    never by more than a gradient step, so that a real jump survives. Types that are hardly
    `involved` have no gradient to trust: they follow their neighbours and do not hold them back.
    """
    place = torch.arange(len(inputs), dtype=torch.float64)
    kernel = (-(((place - place[:, None]) / 2.5) ** 2) / 2).exp() * (involved + 1e-3)
    distance = inputs - inputs[:, None]
    basis = torch.stack([torch.ones_like(distance), distance, distance**2], -1)
    weighted = (basis * kernel[..., None]).mT
    fit = torch.linalg.solve(weighted @ basis + 1e-12 * torch.eye(3), weighted @ actions)
    return actions - fit[:, 0]


def _search(
    agent: "GradientLearner", types: Tensor, bids: Tensor, rivals: Rivals, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Whether a far bid is clearly better [anchors, 1], and the best one [anchors, names]."""
    far = _anywhere(agent, SEARCH_BIDS, rng)
    lowest = (uniform(rng, 1) - 0.3) * 1e-5  # sometimes the very end
    far[0], far[-1] = agent.game.bid_range.at(lowest), agent.game.bid_range.at(tensor(0.997))
    trials = far[:, None].expand(-1, *bids.shape)
    if agent.names > 1:  # move one name at a time
        moved = torch.from_numpy(rng.integers(agent.names, size=(*trials.shape[:2], 1)))
        trials = torch.where(torch.arange(agent.names) == moved, trials[..., :1], bids)
    trials = torch.cat([bids[None], trials])
    contracts = rivals.offers(trials)
    worth, stake = _worth(agent, types, contracts, contracts.hired.any(-1), rng)
    gains = (worth[:, 1:] - worth[:, :1]) * rivals.weights[:, None, None]
    noise = (gains.diff(dim=0) ** 2).sum(0).sqrt()
    stake = rivals.mean(stake)
    stake = stake.clamp(min=0.1 * stake[0].median())  # no leaps for trifles
    margin, best = (gains.sum(0) - 2 * noise - 0.01 * torch.maximum(stake[1:], stake[:1])).max(0)
    return (margin > 0)[:, None], trials[1 + best, torch.arange(len(bids))]
