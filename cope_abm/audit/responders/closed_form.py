"""Best responses in closed form, under the payment π + S − K·loss."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.responders.response import DeviationSet, Offers, Response
from cope_abm.economy import Power
from cope_abm.economy.demand import demand
from cope_abm.market.evaluators import PlainScore
from cope_abm.market.payoff import Payoff

ROUNDING = 1e-12  # of the money in a contract; within it an agent is indifferent, and accepts
SAME_EFFORT = 1e-7  # relative; so near the request, the difference is a solver's error
CHEAPEST = 1e-15  # of the highest bid; a type of exactly 0 would work without bound


@dataclass(frozen=True)
class ExactResponder:
    """The Bayes estimate minimises the loss, and the effort minimises K·h(q) + θ·qᵖ/p."""

    score: PlainScore
    misreports, highest_effort, largest_error_bound = False, None, 0.0

    def error_bound(self, offers: Offers) -> Tensor:
        return torch.zeros_like(offers.bids)

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        game, contracts, effort = self.score.game, offers.contracts, offers.contracts.effort
        cost, signal = game.economy.cost, game.economy.signal
        deviations = deviations.left_by(game)
        if DeviationSet.EFFORT in deviations and isinstance(cost, Power):
            unit_cost = types.clamp(min=CHEAPEST * game.bid_range.high) / contracts.penalty
            best = demand(signal, unit_cost, cost.exponent) * (contracts.penalty > 0)
            effort = best.where((best - effort).abs() > SAME_EFFORT * effort, effort)
        value = self.score.honest_mean(contracts, effort) - cost(effort, types)
        accept = torch.ones_like(value, dtype=torch.bool)
        if DeviationSet.PARTICIPATION in deviations:
            rounding = ROUNDING * (contracts.fee.abs() + contracts.bonus.abs())
            accept = value >= -game.decline_fee - rounding
        return Response(accept, effort), value.where(accept, -game.decline_fee)


def exact_responder(payoff: Payoff) -> ExactResponder | None:
    """None where a best response takes a search."""
    score, game = payoff.evaluator, payoff.game
    if not isinstance(score, PlainScore):
        return None
    effort_is_known = isinstance(game.economy.cost, Power) or not game.is_free("effort")
    report_is_known = not game.is_free("report") or score.honest_is_best
    return ExactResponder(score) if effort_is_known and report_is_known else None
