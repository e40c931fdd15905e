"""One step of learning for the bid. In shapes, `points` counts the collocation points."""

import torch
from torch import Tensor

from cope_abm.learning.bid_payoffs import payoff_rise, payoffs_by_market
from cope_abm.learning.gradients import kernel_mean, local_regression, normalise, streak
from cope_abm.learning.sampling import BID_WIDTH, Batch, draw_far_bids
from cope_abm.learning.scales import BID_LIMIT
from cope_abm.learning.schedule import Step
from cope_abm.learning.settings import Schedule
from cope_abm.learning.strategy import PolicyBidder

INSIDE = 16.0  # differences are taken no nearer to an end than these log-odds, or they vanish
JUMP_SHARE = 0.2  # contracts count as jumping if they do for this share of the hired types
SLOPE_MEMORY = 0.8  # the share of a slope's running size that is kept from step to step
CHANCE_STREAK = 8  # steps for which noise, or a wave among the bidders, may keep a slope's sign
LARGEST_GAIN = Schedule(8.0, 3.0)  # times the common step, for a type on a longer streak
SMOOTHING_SPAN = 2.5  # in points, of the kernel that tells the residual from the shape
FOLLOWER = 1e-3  # the weight, in smoothing, of a type that is never hired


def improve_bid(agent: PolicyBidder, batch: Batch) -> None:
    """Move the bid at each collocation point uphill, and fit the policy to those moves.

    In the log-odds a of the bid, with the rate η and the payoff's normalised slope g, the move is

        η·K(g) − clip(ρ·(a − â), ±η).

    K averages over neighbouring points, and a − â is the high-frequency residual. Now and then a
    global search step takes the place of that move.
    """
    settings, scales, policy, step = agent.settings, agent.scales, agent.stages["bid"], batch.step
    inputs = scales.bid_inputs(batch.collocation_types)
    action, rate = policy(inputs), step.at(settings.bid_rate)

    slope, hired = _slope(agent, action, batch)
    moves = rate * _steps(agent, slope, step)
    if settings.smoothing and agent.names == 1:
        moves = _smoothed(agent, step, moves, inputs.flatten(), action, hired)
    if settings.leaps and step.number % agent.grain.leap_every == 0:
        better, bids = global_search_step(agent, scales.bid(action), batch)
        moves = torch.where(better, scales.bid_action(bids) - action, moves)

    moves = (action + moves).clamp(-BID_LIMIT, BID_LIMIT) - action
    policy.update(inputs.flatten(0, 1), moves.flatten() / rate, rate)


def _slope(agent: PolicyBidder, action: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """The central difference of the payoff in each bid [points, names], and if it can win."""
    names, width = agent.names, batch.step.at(BID_WIDTH)
    bids = _either_side(agent, batch.collocation_types, action, width).flatten(1, 2)
    rise = payoff_rise(
        agent, batch.collocation_types.repeat(names, 1), bids, batch.many_markets, batch.step
    )
    agent.memory["jumping"] = rise.jumps.sum() >= JUMP_SHARE * rise.hired.sum()
    return rise.payoff.view(names, -1).T / width, rise.hired.view(names, -1).T


def _either_side(
    agent: PolicyBidder, collocation_types: Tensor, action: Tensor, width: float
) -> Tensor:
    """Bids [2, names, points, names]: each name in turn a little lower, then a little higher."""
    law = agent.game.bid_range
    position = law.position(agent.scales.bid(action.clamp(-INSIDE, INSIDE)))
    down = up = width * position * (1 - position)
    if agent.settings.stop_at_lowest:
        # Below the lowest of all bids there is nothing more to win, and no step crosses that kink.
        # Types cheaper than the collocation points may bid a little lower still.
        lowest = position.min() - 2 * width * agent.group.types.position(collocation_types.min())
        down = torch.minimum(down, position - lowest)
        up = torch.maximum(down, up / 2)
    return law.at(position + torch.stack([-down, up])[:, None] * torch.eye(agent.names)[:, None])


def _steps(agent: PolicyBidder, slope: Tensor, step: Step) -> Tensor:
    """Each point's move over the rate: its normalised slope, and as in Rprop more on a streak."""
    settings, memory = agent.settings, agent.memory
    size = memory.get("slope_size", slope.abs())
    steps, memory["slope_size"] = normalise(slope, size, SLOPE_MEMORY, settings.largest_slope)
    memory["streak"] = streak(memory.get("streak", torch.zeros_like(slope)), slope)
    gain = settings.speed_up ** (memory["streak"].abs() - CHANCE_STREAK)
    return steps * gain.clamp(1, step.at(LARGEST_GAIN))


def _smoothed(
    agent: PolicyBidder, step: Step, moves: Tensor, inputs: Tensor, action: Tensor, hired: Tensor
) -> Tensor:
    """The moves [points, 1] averaged over neighbours, less a share of the residual.

    That is what is left of the bid function after local parabolas are fitted to it. When all bid
    against all, each bid answers the slope of the others' function, so this residual feeds on
    itself. It is damped, never by more than a step, so that a real jump survives. Types that are
    never `hired` have no slope, and follow their neighbours.
    """
    settings, rate = agent.settings, step.at(agent.settings.bid_rate)
    fit = local_regression(inputs, action[:, 0], hired[:, 0].double() + FOLLOWER, SMOOTHING_SPAN)
    damping = (step.at(settings.smoothing_share) * (action - fit[:, None])).clamp(-rate, rate)
    return kernel_mean(moves, settings.pooling_span) - damping


def global_search_step(agent: PolicyBidder, bids: Tensor, batch: Batch) -> tuple[Tensor, Tensor]:
    """Whether a far bid is clearly better [points, 1], and the best one [points, names].

    Its gain over the present `bids` must exceed some standard errors plus a share of the turnover.
    """
    settings, opponents, step = agent.settings, batch.few_markets, batch.step
    rng, count = step.rng, agent.grain.leap_bids
    far = draw_far_bids(agent, count, rng)[:, :1]
    if rng.integers(2):  # ties at the very end are a case of their own
        far[0] = agent.game.bid_range.low
    moved = torch.from_numpy(rng.integers(agent.names, size=(count, len(bids), 1)))
    trials = torch.where(torch.arange(agent.names) == moved, far[:, None], bids)  # a name at a time
    worth, turnover = payoffs_by_market(
        agent, batch.collocation_types, torch.cat([bids[None], trials]), opponents, step
    )

    gains = (worth[:, 1:] - worth[:, :1]) * opponents.weights[:, None, None]
    error = gains.diff(dim=0).square().sum(0).sqrt()  # from neighbouring strata of markets
    turnover = opponents.mean(turnover)
    turnover = torch.maximum(turnover[1:], turnover[:1])
    excess = gains.sum(0) - settings.leap_errors * error - step.at(settings.leap_margin) * turnover
    excess, best = excess.max(0)
    return (excess > 0)[:, None], trials[best, torch.arange(len(bids))]
