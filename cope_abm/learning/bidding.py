"""One step of learning for the bid."""

import torch
from torch import Tensor

from cope_abm.learning.bid_payoffs import payoff_rise, payoffs_by_market
from cope_abm.learning.cooling import Step
from cope_abm.learning.gradients import local_regression, normalise, streak
from cope_abm.learning.sampling import draw_far_bids
from cope_abm.learning.scales import BID_LIMIT
from cope_abm.learning.settings import TINY
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market.rivals import Rivals

INSIDE = 16.0  # differences are taken no nearer to an end than these log-odds, or they vanish
FOLLOWER = 1e-3  # the weight, in smoothing, of a type with nothing at stake


def improve_bids(
    agent: PolicyBidder, anchors: Tensor, many: Rivals, few: Rivals, step: Step
) -> None:
    """Move the bids of `anchors` [anchors, names] uphill."""
    settings, stage = agent.settings, agent.stages["bid"]
    inputs = agent.scales.bid_inputs(anchors)
    action, rate = stage(inputs), step.at(settings.bid_rate)

    slope, stake = _slope(agent, anchors, action, many, step)
    moves = rate * _steps(agent, slope, step)
    if agent.names == 1:
        involved = stake / (stake + settings.negligible_stake * stake.median() + TINY)
        moves = involved * moves
        if settings.smoothing:
            ripples = _ripples(inputs[:, 0], action, involved, settings.smoothing_span)
            moves = moves - (step.at(settings.smoothing_share) * ripples).clamp(-rate, rate)
    if settings.leaps and step.number % settings.leap_every == 0:
        better, bids = _best_far_bids(agent, anchors, agent.scales.bid(action), few, step)
        moves = torch.where(better, agent.scales.bid_action(bids) - action, moves)

    moves = (action + moves).clamp(-BID_LIMIT, BID_LIMIT) - action
    stage.gauss_newton_step(inputs.flatten(0, 1), moves.flatten() / rate, rate)


def _slope(
    agent: PolicyBidder, anchors: Tensor, action: Tensor, rivals: Rivals, step: Step
) -> tuple[Tensor, Tensor]:
    """The central difference of the payoff in each name's bid, and the stake [anchors, names]."""
    settings, names, width = agent.settings, agent.names, step.at(agent.settings.bid_width)
    bids = _either_side(agent, anchors, action, width)
    rise = payoff_rise(agent, anchors.repeat(names, 1), bids.flatten(1, 2), rivals, step)
    agent.memory["jumping"] = rise.jumps.sum() >= settings.jump_share * (rise.stake > 0).sum()
    return rise.payoff.view(names, -1).T / width, rise.stake.view(names, -1).T


def _either_side(agent: PolicyBidder, anchors: Tensor, action: Tensor, width: float) -> Tensor:
    """Bids [2, names, anchors, names]: each name in turn a little lower, then a little higher."""
    law = agent.game.bid_range
    position = law.position(agent.scales.bid(action.clamp(-INSIDE, INSIDE)))
    down = up = width * position * (1 - position)
    if agent.settings.stop_at_lowest:
        # Below the lowest of all bids there is nothing more to win, and no step crosses that kink.
        # Types cheaper than the anchors may bid a little lower still.
        lowest = position.min() - 2 * width * agent.group.types.position(anchors.min())
        down = torch.minimum(down, position - lowest)
        up = torch.maximum(down, up / 2)
    return law.at(position + torch.stack([-down, up])[:, None] * torch.eye(agent.names)[:, None])


def _steps(agent: PolicyBidder, slope: Tensor, step: Step) -> Tensor:
    """Each anchor's move in units of the rate: its normalised slope, times its Rprop gain."""
    settings, memory = agent.settings, agent.memory
    size = memory.get("slope_size", slope.abs())
    steps, memory["slope_size"] = normalise(
        slope, size, settings.slope_memory, settings.largest_slope
    )
    memory["streak"] = streak(memory.get("streak", torch.zeros_like(slope)), slope)
    gain = settings.speed_up ** (memory["streak"].abs() - settings.chance_streak)
    return steps * gain.clamp(1, step.at(settings.largest_gain))


def _ripples(inputs: Tensor, action: Tensor, involved: Tensor, span: float) -> Tensor:
    """What is left of the bid function [anchors, 1] after local parabolas are fitted to it.

    When all bid against all, each bid answers the slope of the others' function, so ripples feed
    on each other. They are damped, never by more than a step, so that a real jump survives. Types
    that are hardly `involved` have no slope to trust, and follow their neighbours.
    """
    fit = local_regression(inputs[:, 0], action[:, 0], involved[:, 0] + FOLLOWER, span)
    return action - fit[:, None]


def _best_far_bids(
    agent: PolicyBidder, anchors: Tensor, bids: Tensor, rivals: Rivals, step: Step
) -> tuple[Tensor, Tensor]:
    """Whether a far bid is clearly better [anchors, 1], and the best one [anchors, names]."""
    settings, rng = agent.settings, step.rng
    count = settings.leap_bids_among_others if agent.payoff.needs_others else settings.leap_bids
    far = draw_far_bids(agent, count, rng)[:, :1]
    far[0] = agent.game.bid_range.low if rng.random() < 0.5 else far[0]
    moved = torch.from_numpy(rng.integers(agent.names, size=(count, len(bids), 1)))
    trials = torch.where(torch.arange(agent.names) == moved, far[:, None], bids)  # a name at a time
    worth, stake = payoffs_by_market(agent, anchors, torch.cat([bids[None], trials]), rivals, step)

    gains = (worth[:, 1:] - worth[:, :1]) * rivals.weights[:, None, None]
    error = gains.diff(dim=0).square().sum(0).sqrt()  # from neighbouring strata of markets
    stake = rivals.mean(stake)
    stake = torch.maximum(stake[1:], stake[:1]).clamp(min=settings.least_stake * stake[0].median())
    excess = gains.sum(0) - settings.leap_errors * error - step.at(settings.leap_margin) * stake
    excess, best = excess.max(0)
    return (excess > 0)[:, None], trials[best, torch.arange(len(bids))]
