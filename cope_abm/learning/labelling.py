"""One step of learning for the map, the effort and the acceptance, where reports are labels."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.labels import labels_of
from cope_abm.economy.numerics import TINY, through_numpy
from cope_abm.learning import accepting
from cope_abm.learning.gradients import TRUST_RADIUS, newton_step
from cope_abm.learning.label_payoff import LabelPayoff, label_maps, present_chances
from cope_abm.learning.schedule import Step
from cope_abm.learning.settings import Schedule
from cope_abm.learning.softmax_table import LEVELS
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market.nodes import Nodes
from cope_abm.market.uniform import strata

TYPES = 128  # on which a step trains; a multiple of LEVELS
FEWEST_MARKETS, MOST_MARKETS = 2, 64  # for each of them
REPORTS = 200_000  # in all those markets, over all agents and questions
RATE = Schedule(0.4, 0.2)  # of a logit. It stays long, since a best label is approached without end
PAY_MEMORY = 0.8  # the share of its estimate of each level's pay that is kept from step to step
FAR = 2 / LEVELS  # of attention: a nearer effort is left to the gradient
LEAP_MARGIN = 0.01  # of the spread of pay over efforts, which a far effort must gain


class Tried(NamedTuple):
    """What an effort and its map earn, with the mean slopes in both."""

    payoff: Tensor  # [markets, types]
    effort_slope: Tensor  # [types]
    map_slope: Tensor  # [types, L, L]
    attention: Tensor  # [types]


class Batch:
    """What a step draws: types of the agent's own, and for each some markets of the others."""

    def __init__(self, agent: PolicyBidder, step: Step) -> None:
        self.agent, self.step, self.signal = agent, step, labels_of(agent.signal)
        payoff, types = agent.payoff, agent.scales.training_types(strata(step.rng, TYPES)[:, None])
        contracts = agent.game.common_contract.map(lambda term: term.expand_as(types))
        # Rivals are met in random order, so that no type always has the same kind of them.
        markets, rows = payoff.markets(TYPES, step.rng, tails=False), step.rng.permutation(TYPES)
        self.situations = payoff.situations(
            markets, torch.from_numpy(rows), types, agent.placed_bids(types), contracts
        )
        layout = payoff.layout(1, 1)
        each = min(max(REPORTS / (TYPES * layout.size), FEWEST_MARKETS), MOST_MARKETS)
        layout = replace(layout, observations=agent.settings.sample_size(each))
        self.value = LabelPayoff(payoff, self.situations, Nodes.draw(layout, TYPES, step.rng))
        self.effort = agent.exerted_efforts(self.situations.view).mean(-1)[:, 0]

    @cached_property
    def present(self) -> Tried:
        return self._tried(self.effort, costs=True)

    @cached_property
    def at_each_level(self) -> Tried:
        """The levels of attention take turns, at no cost. It learns to report after all of them."""
        return self._tried(efforts_of_levels().repeat(TYPES // LEVELS), costs=False)

    @torch.enable_grad()
    def _tried(self, effort: Tensor, *, costs: bool) -> Tried:
        agent, view, effort = self.agent, self.situations.view, effort[:, None].clone()
        maps = label_maps(present_chances(agent), self.signal.label_count, view, effort)
        effort, maps = effort.requires_grad_(), maps.requires_grad_()
        payoff = self.value(effort, maps, costs * agent.game.economy.cost(effort, view.types))
        by_effort, by_map = torch.autograd.grad(payoff.mean(0).sum(), [effort, maps])
        attention = self.signal.attention(effort.detach()[:, 0])
        return Tried(payoff.detach()[..., 0], by_effort[:, 0], by_map[:, 0], attention)


def efforts_of_levels() -> Tensor:
    attention = torch.arange(LEVELS, dtype=torch.float64) / LEVELS
    return attention / (1 - attention)


def improve_report(agent: PolicyBidder, batch: Batch) -> None:
    """A natural-gradient step of the softmax, after its own effort and after all that it weighs."""
    tried = [batch.present, batch.at_each_level][: 1 + agent.game.is_free("effort")]
    attention, slopes = (
        torch.cat(x) for x in zip(*((t.attention, t.map_slope) for t in tried), strict=True)
    )
    rate = batch.step.at(RATE)
    agent.label_policy.step(attention, slopes, rate, own=batch.present.attention)


def improve_effort(agent: PolicyBidder, batch: Batch) -> None:
    """Follow the payoff's slope in the effort, or make for a far effort that is clearly better.

    As in `responding.improve_effort`, payoffs count in units of q·∂C/∂q. Their curvature is then
    near the usual one, which a sample of labels is too noisy to improve on.
    """
    settings, scales, policy = agent.settings, agent.scales, agent.stages["effort"]
    view = batch.situations.view
    inputs, types = scales.effort_inputs(view.types, view.contracts)[:, 0], view.types[:, 0]
    action, cost = policy(inputs), agent.game.economy.cost
    # The slope in the action is that in the effort, times effort + unit.
    slope = batch.present.effort_slope
    slope = slope / (cost.marginal(batch.effort + scales.effort_unit, types) + TINY)
    usual, radius = settings.usual_curvature, TRUST_RADIUS
    move, weights = newton_step(slope, torch.full_like(slope, usual), radius, usual)
    target = action.clamp(min=0) + move
    weights = weights * ~((action <= 0) & (target <= 0))  # no effort, and none wanted
    if settings.leaps:
        better, far = _better_far_effort(agent, batch)
        leap = (scales.effort_action(far) - action).clamp(-radius, radius)
        target, weights = (action + leap).where(better, target), weights.masked_fill(better, usual)
    policy.update(inputs, target - action, batch.step.at(settings.noisy_response_rate), weights)


def improve_acceptance(agent: PolicyBidder, batch: Batch) -> None:
    surplus = batch.present.payoff.mean(0)[:, None] - agent.payoff.declining
    accepting.fit_critic(agent, batch.situations, surplus, batch.step)
    accepting.improve_acceptance(agent, batch.situations, batch.step)


def _better_far_effort(agent: PolicyBidder, batch: Batch) -> tuple[Tensor, Tensor]:
    """Whether another level of attention clearly earns more [types], and the best one's effort.

    Work may pay only together with another map, as where a careless label is best ignored. No
    slope leads there. So the agent keeps a running mean of what each level is paid.
    """
    paid, memory = batch.at_each_level.payoff.reshape(-1, LEVELS), agent.memory
    pay = memory["pay"] = paid.mean(0).lerp(memory.get("pay", paid.mean(0)), PAY_MEMORY)
    error = paid.std(0).max() * (2 * (1 - PAY_MEMORY) / (1 + PAY_MEMORY) / len(paid)) ** 0.5
    margin = agent.settings.leap_errors * error + LEAP_MARGIN * (pay.max() - pay.min())

    efforts, types = efforts_of_levels(), batch.situations.view.types
    attention, levels = batch.signal.attention(batch.effort), batch.signal.attention(efforts)
    cost, utility = agent.game.economy.cost, agent.payoff.utility

    # With CARA utility, u(pay − cost) = u(−cost) + u(pay)·(1 − a·u(−cost)).
    def payoff(felt: Tensor, effort: Tensor) -> Tensor:
        spent = utility(-cost(*torch.broadcast_tensors(effort, types)))
        return spent + felt * (1 - utility.risk_aversion * spent)

    now = payoff(through_numpy(np.interp, attention, levels, pay)[:, None], batch.effort[:, None])
    gain, best = (payoff(pay, efforts) - now).max(1)
    return (gain > margin) & ((levels[best] - attention).abs() >= FAR), efforts[best]
