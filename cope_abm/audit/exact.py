"""Best responses in closed form, under the payment π + S − K·loss."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.response import Free, Response
from cope_abm.economy import Power
from cope_abm.economy.demand import demand
from cope_abm.market.payoff import Payoff
from cope_abm.mechanisms import Contracts

ROUNDING = 1e-12  # of the money in a contract; within it an agent is indifferent, and accepts
SAME_EFFORT = 1e-7  # relative; so near the request, the difference is a solver's error
CHEAPEST = 1e-15  # of the highest bid; a type of exactly 0 would work without bound


def has_exact_response(payoff: Payoff) -> bool:
    game = payoff.game
    return payoff.closed_form and (
        isinstance(game.economy.cost, Power) or game.mechanism.verifies_work
    )


@dataclass(frozen=True)
class ExactResponder:
    """The Bayes estimate minimises the loss, and the effort minimises K·h(q) + θ·qᵖ/p."""

    payoff: Payoff
    misreports = False

    def doubt(self, contracts: Contracts) -> Tensor:
        return torch.zeros_like(contracts.fee)

    def best(self, types: Tensor, contracts: Contracts, free: Free) -> tuple[Response, Tensor]:
        game, effort = self.payoff.game, contracts.effort
        cost, signal = game.economy.cost, game.economy.signal
        if Free.EFFORT in free and isinstance(cost, Power) and not game.mechanism.verifies_work:
            unit_cost = types.clamp(min=CHEAPEST * game.bid_range.high) / contracts.penalty
            best = demand(signal, unit_cost, cost.exponent) * (contracts.penalty > 0)
            effort = best.where((best - effort).abs() > SAME_EFFORT * effort, effort)
        value = self.payoff.expected(contracts, cost(effort, types), effort)
        accept = torch.ones_like(value, dtype=torch.bool)
        if Free.PARTICIPATION in free:
            rounding = ROUNDING * (contracts.fee.abs() + contracts.bonus.abs())
            accept = value >= -game.decline_fee - rounding
        return Response(accept, effort), value.where(accept, -game.decline_fee)
