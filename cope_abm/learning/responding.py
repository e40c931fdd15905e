"""One step of learning for the effort and for the report."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from cope_abm.learning.accepting import planned_effort
from cope_abm.learning.gradients import SIDES, central_differences, newton_step
from cope_abm.learning.scales import EFFORT_LIMIT
from cope_abm.learning.schedule import Step
from cope_abm.learning.settings import TINY, Schedule
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import (
    REACH,
    CommonRandomNumbers,
    LearnerDraws,
    Situations,
    expected_utility,
    present_reporter,
)
from cope_abm.market.draws import uniform

# Half the gap of a central difference: in log effort, and in posterior standard deviations.
EXACT_EFFORT_WIDTH, EXACT_REPORT_WIDTH = 0.01, 0.03  # where payoffs have a formula
EFFORT_WIDTH, REPORT_WIDTH = Schedule(0.12, 0.08), 0.3  # where a narrow gap would show only noise
WIDE_REPORT_WIDTH = 2.0  # at first among others, or a crowd can settle on mere noise
WIDE_STEPS = 50  # over which it narrows: by then the reports follow the observations
TRUST_RADIUS = 1.0  # the longest Newton step: a factor e in effort, a prior deviation in the report


def improve_effort(agent: PolicyBidder, situations: Situations, step: Step) -> None:
    """A Newton step in the effort, for each of the `situations`.

    With the payoffs V₋, V₀ and V₊ of a little less, the present and a little more effort, the
    wanted move is g/H for their central differences g and H. In a team, one working name tries at a
    time.
    """
    scales, policy = agent.scales, agent.stages["effort"]
    types, workers = situations.types, agent.workers(situations.contracts)
    mover, inputs = _one_of(workers, step.rng), scales.effort_inputs(types, situations.contracts)
    action = policy(inputs)
    exact = agent.payoff.evaluator.exact
    width = EXACT_EFFORT_WIDTH if exact else step.at(EFFORT_WIDTH)
    centre = action.clamp(width / (1 - width), EFFORT_LIMIT - 1)  # no trial falls below zero
    trials = _efforts_around(agent, centre, width)
    trials = trials.where(mover, scales.effort(action)) * workers
    common = CommonRandomNumbers.draw(agent, situations, step.rng)
    values = expected_utility(agent, situations, trials, common).sum(-1)

    action, centre = action[mover], centre[mover]
    effort = scales.effort(centre) + scales.effort_unit  # payoffs count in units of q·∂C/∂q
    values = values / (effort * agent.game.economy.cost.marginal(effort, types[mover]) + TINY)
    slope, curvature = central_differences(values, width)
    move, weights = newton_step(slope, curvature, TRUST_RADIUS, _usual(agent))
    target = centre + move
    at_rest = (action <= 0) & (target <= 0)  # no effort, and none wanted
    weights = _bounded(agent, weights) * ~at_rest
    policy.gauss_newton_step(inputs[mover], target - action, _rate(agent, step), weights)


def improve_report(agent: PolicyBidder, situations: Situations, step: Step) -> None:
    """A Newton step in the report, as in `improve_effort`, for one observation a situation.

    In a team, one hired name tries at a time.
    """
    scales, policy = agent.scales, agent.stages["report"]
    signal, types, contracts = agent.signal, situations.types, situations.contracts
    effort = planned_effort(agent, types, contracts)
    planned = scales.effort_action(effort)
    if agent.game.is_free("effort"):
        effort = _explored_effort(agent, planned, step.rng) * agent.workers(contracts)
    cost = agent.game.economy.cost(effort, types)
    if agent.pools:
        effort = effort.sum(-1, keepdim=True).expand_as(effort)
    seen = _observation(agent, effort, step.rng)

    mover, width = _one_of(contracts.hired, step.rng), _report_width(agent, step)
    inputs = scales.report_inputs(contracts, effort, seen)
    space = signal.report_space
    relative_sd = space.width(effort) / space.unit  # for a number, posterior sd over prior sd
    reports = scales.report(policy(inputs) + width * relative_sd * SIDES * mover, seen)
    common = CommonRandomNumbers.draw(agent, situations, step.rng, observations=1)
    ahead = LearnerDraws(agent, common).posterior(effort[None], seen[None], situations.others)
    ahead = agent.payoff.with_rule(ahead, effort, present_reporter(agent, situations))
    # A mechanism's random numbers depend on the row, so only separate calls meet the same ones.
    calls = [reports] if agent.payoff.evaluator.exact else reports.split(1)
    values = torch.cat([agent.payoff.value(ahead, contracts, cost, part) for part in calls])
    values = values * agent.payoff.evaluator.dilution

    # At the best effort, what the agent pays for precision is what precision is worth to it.
    usual = scales.effort(planned) + scales.effort_unit
    size = agent.game.economy.cost.marginal(usual, types) * (signal.prior_effort + usual) + TINY
    slope, curvature = central_differences(values.sum(-1) / size[mover], width)
    relative_sd = relative_sd[mover]
    move, weights = newton_step(slope, curvature, TRUST_RADIUS / relative_sd, _usual(agent))
    weights = _bounded(agent, weights)
    policy.gauss_newton_step(inputs[mover], relative_sd * move, _rate(agent, step), weights)


def _efforts_around(agent: PolicyBidder, action: Tensor, width: float) -> Tensor:
    """The efforts [3, ...] of about action − width, action and action + width.

    They lie evenly in log(τ + q), in which payoffs are nearly parabolas for little and much effort.
    """
    effort, tau = agent.scales.effort(action), agent.signal.prior_effort
    step = width * (effort + agent.scales.effort_unit) / (tau + effort)
    return (effort + (tau + effort) * (step * SIDES).expm1()).clamp(min=0)


def _report_width(agent: PolicyBidder, step: Step) -> float:
    """Among others it starts wide, so that a report feels the truth and not only its neighbours."""
    if agent.payoff.evaluator.exact:
        return EXACT_REPORT_WIDTH
    width = REPORT_WIDTH * agent.signal.report_space.straight_share
    if not agent.payoff.evaluator.needs_others:
        return width
    return Schedule(WIDE_REPORT_WIDTH, width).at(min(step.number / WIDE_STEPS, 1))


def _rate(agent: PolicyBidder, step: Step) -> float:
    settings, smooth = agent.settings, agent.payoff.evaluator.gauss_nodes > 0
    return step.at(settings.response_rate if smooth else settings.noisy_response_rate)


def _usual(agent: PolicyBidder) -> float:
    """The curvature above which a measured one is taken for noise."""
    return math.inf if agent.payoff.evaluator.gauss_nodes else agent.settings.usual_curvature


def _bounded(agent: PolicyBidder, weights: Tensor) -> Tensor:
    """A noisy slope is skewed, as by a rare prize, so cutting the largest weights would bias it."""
    least, most = agent.settings.weight_range
    return weights.clamp(least, most if agent.payoff.evaluator.gauss_nodes else math.inf)


def _explored_effort(agent: PolicyBidder, action: Tensor, rng: np.random.Generator) -> Tensor:
    """Its own effort with noise: the report must be good after efforts that it only considers."""
    shape = (len(action), 1)
    noise = rng.standard_normal(shape) * rng.choice(agent.settings.report_exploration, shape)
    return agent.scales.effort(action + torch.from_numpy(noise))


def _observation(agent: PolicyBidder, effort: Tensor, rng: np.random.Generator) -> Tensor:
    own = 1 if agent.pools else agent.names
    scores = torch.from_numpy(rng.standard_normal((len(effort), 1 + own))).clamp(-REACH, REACH)
    u = ndtr(agent.settings.observation_spread * scores)
    return agent.game.observe(agent.signal.prior(u[:, :1]), effort, u[:, 1:])


def _one_of(allowed: Tensor, rng: np.random.Generator) -> Tensor:
    """A mask with one allowed name in each row."""
    chosen = (uniform(rng, *allowed.shape) + allowed).argmax(-1, keepdim=True)
    return torch.arange(allowed.shape[-1]) == chosen
