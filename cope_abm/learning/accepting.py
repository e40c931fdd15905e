"""The decision to accept a contract, and how it is learned."""

import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY
from cope_abm.learning.schedule import Step
from cope_abm.learning.settings import Schedule
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.valuation import (
    draw_nodes,
    expected_utility,
    fixed_nodes,
    surplus_and_turnover,
)
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.strategy import View
from cope_abm.market.uniform import uniform
from cope_abm.mechanisms import Contracts

INDIFFERENCE = 1e-3  # of the turnover: the decision's temperature T, and the unit of its input
SITUATIONS = 32  # contracts that train the decision, whose policy has only one input
RATE = 0.5  # the share of the way to the best log-odds of accepting that a step goes
SUREST = 4.0  # the largest such log-odds: the decision is taken by their sign alone
CRITIC_RATE = Schedule(0.3, 0.05)  # the share of a Newton step: little, to average over noise
CRITIC_RADIUS = 4.0  # its longest step. It is wide, since cutting a skewed error biases the mean
CRITIC_LIMIT = 100.0  # keeps sinh finite, however far the critic extrapolates
CHUNK = 2048  # contracts valued at once where each takes a quadrature


def appraise(agent: PolicyBidder, types: Tensor, contracts: Contracts) -> tuple[Tensor, Tensor]:
    """The surplus and turnover [n, names] that the agent expects from its own effort and report.

    It uses the type and the contract alone. Where the pay depends on chance or on the others, the
    expectation over them is the learned critic's.
    """
    if "critic" in agent.stages:
        turnover = _critic_unit(agent, types, contracts)
        guess = agent.stages["critic"](agent.scales.effort_inputs(types, contracts))
        return turnover * guess.clamp(-CRITIC_LIMIT, CRITIC_LIMIT).sinh(), turnover
    if len(types) > CHUNK and not agent.payoff.evaluator.exact:
        chunks = torch.arange(len(types)).split(CHUNK)
        parts = [appraise(agent, types[rows], contracts[rows]) for rows in chunks]
        return torch.cat([part[0] for part in parts]), torch.cat([part[1] for part in parts])
    return _outcome(agent, Situations(View(types, types, contracts)), fixed_nodes(agent))


def accepts(agent: PolicyBidder, types: Tensor, contracts: Contracts) -> Tensor:
    offered = contracts.hired.any(-1)
    accepted = torch.zeros_like(types, dtype=torch.bool)
    if offered.any():
        surplus, turnover = appraise(agent, types[offered], contracts[offered])
        accepted[offered] = agent.stages["accept"](_inputs(surplus / (turnover + TINY))) > 0
    return accepted


def improve_acceptance(agent: PolicyBidder, situations: Situations, step: Step) -> None:
    """Climb p·v + T·entropy(p), whose natural gradient in the log-odds ℓ of p is v/T − ℓ."""
    policy, few = agent.stages["accept"], situations.view[:SITUATIONS]
    surplus, turnover = appraise(agent, few.types, few.contracts)
    worth = (surplus / (turnover + TINY))[few.contracts.hired].clamp(-1, 1)
    # Exploration: each contract is also imagined with less surplus, and with as much of a loss.
    less = worth * (INDIFFERENCE / SUREST) ** uniform(step.rng, len(worth))
    worth = torch.cat([worth, less, -less])
    inputs, best = _inputs(worth), (worth / INDIFFERENCE).clamp(-SUREST, SUREST)
    policy.update(inputs, best - policy(inputs), RATE)


def improve_critic(agent: PolicyBidder, situations: Situations, step: Step) -> None:
    situations = situations[: agent.grain.critic_situations]
    surplus, _ = _outcome(agent, situations, draw_nodes(agent, len(situations), step.rng))
    fit_critic(agent, situations, surplus, step)


def fit_critic(agent: PolicyBidder, situations: Situations, surplus: Tensor, step: Step) -> None:
    """Regress the sampled `surplus` on the contract, as unit·sinh(c), by Newton moves in c."""
    types, contracts = situations.view.types, situations.view.contracts
    sampled = surplus / _critic_unit(agent, types, contracts)
    critic, inputs = agent.stages["critic"], agent.scales.effort_inputs(types, contracts)
    guess = critic(inputs).clamp(-CRITIC_LIMIT, CRITIC_LIMIT)
    moves = ((sampled - guess.sinh()) / guess.cosh()).clamp(-CRITIC_RADIUS, CRITIC_RADIUS)
    hired = contracts.hired
    critic.update(inputs[hired], moves[hired], step.at(CRITIC_RATE))


def _outcome(agent: PolicyBidder, situations: Situations, nodes: Nodes) -> tuple[Tensor, Tensor]:
    efforts = agent.exerted_efforts(situations.view)
    value = expected_utility(agent, situations, efforts[None], nodes)[0]
    return surplus_and_turnover(agent, situations.view, efforts, value)


def _critic_unit(agent: PolicyBidder, types: Tensor, contracts: Contracts) -> Tensor:
    asked = contracts.effort + agent.scales.effort_unit
    return agent.game.economy.cost(asked, types) + contracts.fee.abs() + TINY


def _inputs(worth: Tensor) -> Tensor:
    return (worth.clamp(-1, 1) / INDIFFERENCE).asinh()[..., None] / 2
