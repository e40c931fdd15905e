"""One step of learning for the report, the effort and the acceptance, where reports are numbers."""

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr

from cope_abm.economy.numerics import TINY
from cope_abm.learning import accepting
from cope_abm.learning.gradients import SIDES, TRUST_RADIUS, central_differences, newton_step
from cope_abm.learning.sampling import Batch
from cope_abm.learning.scales import EFFORT_LIMIT
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import draw_nodes, expected_utility
from cope_abm.market.evaluators.base import CERTAIN
from cope_abm.market.uniform import uniform

WIDE_STEPS = 50  # over which the report's width narrows: by then reports follow the observations
REACH = 4.0  # standard deviations within which the observations of training lie


def improve_effort(agent: PolicyBidder, batch: Batch) -> None:
    """A Newton step in the effort, for each of the batch's situations.

    With the payoffs V₋, V₀ and V₊ of a little less, the present and a little more effort, the
    wanted move is g/H for their central differences g and H. In a team, one working name tries at a
    time.
    """
    if not (situations := batch.situations):
        return
    scales, grain, policy, step = agent.scales, agent.grain, agent.stages["effort"], batch.step
    types, contracts = situations.view.types, situations.view.contracts
    workers, inputs = agent.workers(contracts), scales.effort_inputs(types, contracts)
    mover = _one_of(workers, step.rng)
    action = policy(inputs)
    width = step.at(grain.effort_width)
    centre = action.clamp(width / (1 - width), EFFORT_LIMIT - 1)  # no trial falls below zero
    trials = _efforts_around(agent, centre, width)
    trials = trials.where(mover, scales.effort(action)) * workers
    nodes = draw_nodes(agent, len(situations), step.rng)
    values = expected_utility(agent, situations, trials[..., None], nodes).sum(-1)

    action, centre = action[mover], centre[mover]
    effort = scales.effort(centre) + scales.effort_unit  # payoffs count in units of q·∂C/∂q
    values = values / (effort * agent.game.economy.cost.marginal(effort, types[mover]) + TINY)
    slope, curvature = central_differences(values, width)
    move, weights = newton_step(slope, curvature, TRUST_RADIUS, grain.usual_curvature)
    target = centre + move
    at_rest = (action <= 0) & (target <= 0)  # no effort, and none wanted
    weights = weights.clamp(*grain.weight_range) * ~at_rest
    policy.update(inputs[mover], target - action, step.at(grain.response_rate), weights)


def improve_report(agent: PolicyBidder, batch: Batch) -> None:
    """A Newton step in the report, as in `improve_effort`, on one question of each situation.

    In a team, one hired name tries at a time.
    """
    if not (situations := batch.situations):
        return
    scales, policy, step, payoff = agent.scales, agent.stages["report"], batch.step, agent.payoff
    grain, signal, view = agent.grain, agent.signal, situations.view
    types, contracts, efforts = view.types, view.contracts, agent.exerted_efforts(view)
    planned = scales.effort_action(efforts.mean(-1))
    if agent.game.is_free("effort"):
        efforts = (_explored_effort(agent, planned, step.rng) * agent.workers(contracts))[..., None]

    tried = _one_of(torch.ones(len(types), 1, payoff.questions), step.rng)
    observed = payoff.having_seen(efforts, _observations(agent, efforts, tried, step.rng), CERTAIN)
    effort, seen = observed.efforts[..., 0].expand_as(types), (observed.seen[0] * tried).sum(-1)
    mover = _one_of(contracts.hired, step.rng)
    width = grain.report_width.at(min(step.number / WIDE_STEPS, 1))
    inputs, space = scales.report_inputs(contracts, effort, seen), signal.report_space
    relative_sd = space.width(effort) / space.unit  # for a number, posterior sd over prior sd
    reports = scales.report(policy(inputs) + width * relative_sd * SIDES * mover, seen)[..., None]
    if payoff.questions > 1 and (reporter := agent.reporter(view)):
        reports = reports.where(tried, reporter(efforts, observed.seen))

    outlook = payoff.outlook(
        situations, observed, draw_nodes(agent, len(types), step.rng, after_seeing=True)
    )
    paid = torch.cat([outlook.pay(one) for one in reports.split(1)], 1)
    values = (outlook.chances * payoff.utility(paid - agent.game.cost(efforts, types))).sum(0)
    values = values * payoff.questions  # since the policy answers them all

    # At the best effort, what the agent pays for precision is what precision is worth to it.
    usual = scales.effort(planned) + scales.effort_unit
    size = agent.game.economy.cost.marginal(usual, types) * (signal.prior_effort + usual) + TINY
    slope, curvature = central_differences(values.sum(-1) / size[mover], width)
    relative_sd = relative_sd[mover]
    move, weights = newton_step(slope, curvature, TRUST_RADIUS / relative_sd, grain.usual_curvature)
    weights = weights.clamp(*grain.weight_range)
    policy.update(inputs[mover], relative_sd * move, step.at(grain.response_rate), weights)


def improve_acceptance(agent: PolicyBidder, batch: Batch) -> None:
    if not (situations := batch.situations):
        return
    if "critic" in agent.stages:
        accepting.improve_critic(agent, situations, batch.step)
    accepting.improve_acceptance(agent, situations, batch.step)


def _efforts_around(agent: PolicyBidder, action: Tensor, width: float) -> Tensor:
    """The efforts [3, ...] of about action − width, action and action + width.

    They lie evenly in log(τ + q), in which payoffs are nearly parabolas for little and much effort.
    """
    effort, tau = agent.scales.effort(action), agent.signal.prior_effort
    step = width * (effort + agent.scales.effort_unit) / (tau + effort)
    return (effort + (tau + effort) * (step * SIDES).expm1()).clamp(min=0)


def _explored_effort(agent: PolicyBidder, action: Tensor, rng: np.random.Generator) -> Tensor:
    """Its own effort with noise: the report must be good after efforts that it only considers."""
    shape = (len(action), 1)
    noise = rng.standard_normal(shape) * rng.choice(agent.settings.report_exploration, shape)
    return agent.scales.effort(action + torch.from_numpy(noise))


def _observations(
    agent: PolicyBidder, efforts: Tensor, tried: Tensor, rng: np.random.Generator
) -> Tensor:
    """[1, n, ·, questions]. On the question that is `tried`, they spread wider than in play."""
    known = efforts.sum(-2, keepdim=True) if agent.pools else efforts
    shape = 1, len(known), 1 + known.shape[-2], tried.shape[-1]
    scores = torch.from_numpy(rng.standard_normal(shape)).clamp(-REACH, REACH)
    u = ndtr((agent.settings.observation_spread * scores).where(tried, scores))
    return agent.game.observe(agent.signal.prior(u[..., :1, :]), known, u[..., 1:, :])


def _one_of(allowed: Tensor, rng: np.random.Generator) -> Tensor:
    """A mask with one allowed entry on each last axis."""
    chosen = (uniform(rng, *allowed.shape) + allowed).argmax(-1, keepdim=True)
    return torch.arange(allowed.shape[-1]) == chosen
