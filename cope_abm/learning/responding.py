"""One step of learning for the effort and the report."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.strategy import annealed
from cope_abm.market.draws import uniform
from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.learning.learner import GradientLearner

NODES = 32
SIDES = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)[:, None, None]


def improve_responses(
    agent: "GradientLearner",
    types: Tensor,
    contracts: Contracts,
    progress: float,
    rng: np.random.Generator,
) -> None:
    """Train on situations [n, names]. In each, one hired name tries a little more and less."""
    rate = annealed(0.7, 0.1, progress)
    shift = uniform(rng, len(types), 1)
    if rng.random() < annealed(1.0, 0.4, progress):  # the report settles sooner
        _improve_report(agent, types, contracts, shift, rate, rng)
    _improve_effort(agent, types, contracts, shift, rate, rng)


def newton_move(values: Tensor, width: Tensor | float, limit: float) -> tuple[Tensor, Tensor]:
    """The move of at most `limit` that payoffs [3, ...] at −width, 0 and width call for.

    Also its curvature. Their product is the plain gradient, so noise in either brings no bias.
    """
    slope = (values[2] - values[0]) / (2 * width)
    curvature = (values[0] - 2 * values[1] + values[2]).abs() / width**2
    curvature = torch.maximum(curvature, slope.abs() / limit) + 1e-300
    return slope / curvature, curvature


def _improve_effort(
    agent: "GradientLearner",
    types: Tensor,
    contracts: Contracts,
    shift: Tensor,
    rate: float,
    rng: np.random.Generator,
) -> None:
    scales, stage, workers = agent.scales, agent.stages["effort"], agent.workers(contracts)
    mover, inputs = _one_of(workers, rng), scales.effort_inputs(types, contracts)
    action = stage(inputs)
    width = 0.01 if agent.payoff.closed_form else 0.1  # wider steps ride over quadrature noise
    centre = action.clamp(width, 24)
    # A fourth trial lies far off, since a floored or stepped payment has several peaks.
    far = (centre * 2 * uniform(rng, len(types), 1) + 2 * uniform(rng, len(types), 1) - 1).clamp(
        0, 24
    )
    trials = torch.where(mover, torch.cat([centre + width * SIDES, far[None]]), action)
    values = agent.value(types, contracts, scales.effort(trials) * workers, NODES, shift).sum(-1)

    action, centre, far = action[mover], centre[mover], far[mover]
    size = agent.game.economy.cost(scales.effort(centre) + scales.effort_unit, types[mover])
    move, curvature = newton_move(values, width, 1.0)
    target = centre + move
    leap = (values[3] > values[:3].amax(0) + 0.2 * size) & ((far - centre) * move <= 0)
    target = torch.where(leap, far, target)
    at_rest = (action <= 0) & (target <= 0)  # no effort, and none wanted
    weights = (curvature / (size + 1e-300)).clamp(0.05, 20) * ~at_rest
    stage.nudge(inputs[mover], (target - action).clamp(-3, 3), weights, rate)


def _improve_report(
    agent: "GradientLearner",
    types: Tensor,
    contracts: Contracts,
    shift: Tensor,
    rate: float,
    rng: np.random.Generator,
) -> None:
    scales, signal, stage, payoff = agent.scales, agent.signal, agent.stages["report"], agent.payoff
    count = len(types)
    # Exploration: the report must also be good after efforts that are only being considered.
    noise = torch.from_numpy(rng.standard_normal((count, 1)) * rng.choice([0.1, 1.0], (count, 1)))
    action = agent.stages["effort"](scales.effort_inputs(types, contracts)).clamp(min=0) + noise
    effort = scales.effort(action) * agent.workers(contracts)
    cost = agent.game.economy.cost(effort, types)
    if agent.pools:
        effort = effort.sum(-1, keepdim=True).expand_as(effort)
    u = torch.special.ndtr(torch.from_numpy(1.3 * rng.standard_normal((2, count, 1)).clip(-4, 4)))
    seen = payoff.observe(signal.prior(u[0]), effort, u[1])

    mover, inputs = _one_of(contracts.hired, rng), scales.report_inputs(contracts, effort, seen)
    width = 0.3 * (signal.prior_effort / (signal.prior_effort + effort)).sqrt()
    reports = scales.report(stage(inputs) + width * SIDES * mover)
    values = payoff.given_observation(contracts, cost, effort, seen, reports, NODES, shift).sum(-1)
    move, curvature = newton_move(values, width[mover], 2.0)
    size = (contracts.penalty * signal.risk(effort) + contracts.bonus.abs())[mover]
    size = torch.where(size > 0, size, contracts.fee[mover].abs() + 1e-300)
    weights = (curvature * width[mover] ** 2 / size).clamp(max=1)
    stage.nudge(inputs[mover], move, weights, rate)


def _one_of(allowed: Tensor, rng: np.random.Generator) -> Tensor:
    """A mask with one allowed name in each row."""
    chosen = (uniform(rng, *allowed.shape) + allowed).argmax(-1, keepdim=True)
    return torch.arange(allowed.shape[-1]) == chosen
