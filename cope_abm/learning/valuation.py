"""What a learner expects to get from a contract, if it works and reports in a given way."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.strategy import View

OBSERVATIONS = 4  # nodes for the agent's own observation, where the pay may have steps
FIXED_OBSERVATIONS, FIXED_TRUTHS = 8, 128  # finer, since nothing averages their error out


def draw_nodes(
    agent: PolicyBidder, count: int, rng: np.random.Generator, *, after_seeing: bool = False
) -> Nodes:
    """All actions that are compared in one of `count` situations meet these same nodes.

    `after_seeing` is for a caller that brings the observation itself.
    """
    payoff, truths = agent.payoff, agent.grain.truths
    if payoff.evaluator.exact:  # a formula reads none
        return fixed_nodes(agent)
    observations, pairs = 1 if after_seeing else OBSERVATIONS, payoff.evaluator.needs_others
    layout = payoff.layout(observations, truths, smooth=not after_seeing, antithetic=pairs)
    return Nodes.draw(layout, count, rng)


def fixed_nodes(agent: PolicyBidder) -> Nodes:
    """For a decision, which may not be random."""
    return Nodes.centred(agent.payoff.layout(FIXED_OBSERVATIONS, FIXED_TRUTHS, smooth=True))


def expected_utility(
    agent: PolicyBidder, situations: Situations, efforts: Tensor, nodes: Nodes
) -> Tensor:
    """V = E u(payment − cost) [trials, n, names] for `efforts` [trials, n, names, questions].

    Reports follow the agent's present policy.
    """
    payoff, view = agent.payoff, situations.view

    def value(efforts: Tensor) -> Tensor:
        ahead = payoff.prospect(situations, efforts, agent.reporter(view), nodes)
        return ahead.mean(payoff.utility(ahead.payments - agent.game.cost(efforts, view.types)))

    # Gauss's nodes follow each effort, so a formula takes all trials in one call.
    together = payoff.evaluator.exact and nodes.layout.gauss
    return value(efforts) if together else torch.stack([value(one) for one in efforts])


def surplus_and_turnover(
    agent: PolicyBidder, view: View, efforts: Tensor, value: Tensor
) -> tuple[Tensor, Tensor]:
    """What accepting for `value` gains over declining, and the turnover [n, names].

    The turnover is the cost plus the pay. It is the unit in which a learner feels a contract.
    Names that pool their observations stand or fall together, so they share both.
    """
    contracts, cost = view.contracts, agent.game.cost(efforts, view.types)
    turnover = cost + torch.maximum(contracts.fee.abs(), value + cost)
    surplus = value - agent.payoff.declining * contracts.hired
    if agent.pools:
        share = contracts.hired / (contracts.hired.sum(-1, keepdim=True).double() + TINY)
        return surplus.sum(-1, keepdim=True) * share, turnover.sum(-1, keepdim=True) * share
    return surplus, turnover
