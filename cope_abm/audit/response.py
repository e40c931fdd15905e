"""The best answer to a contract: accept or not, the effort and the report."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from cope_abm.economy import Power, Signal
from cope_abm.economy.demand import demand
from cope_abm.market import Bidder
from cope_abm.market.payoff import Payoff, Reporter
from cope_abm.mechanisms import Contracts

GOLDEN = (math.sqrt(5) - 1) / 2
NODES = 48
CHUNK = 2048  # contracts searched at once where each takes a quadrature


@dataclass(frozen=True)
class Response:
    """The report is the Bayes estimate + offset·(posterior sd) + slope·(estimate − prior mean)."""

    value: Tensor
    accept: Tensor
    effort: Tensor
    offset: Tensor | None = None
    slope: Tensor | None = None

    def reporter(self, signal: Signal) -> Reporter | None:
        return None if self.offset is None else _slanted(signal, self.offset, self.slope)


def best_response(payoff: Payoff, types: Tensor, contracts: Contracts) -> Response:
    """For types and contracts [n, 1]. Exact for power costs and the plain score, else searched."""
    game = payoff.game
    cost, signal = game.economy.cost, game.economy.signal
    offset = slope = None
    if game.mechanism.verifies_work:
        effort = contracts.effort
    elif payoff.closed_form and isinstance(cost, Power):
        unit_cost = types.clamp(min=1e-15 * game.units.type) / contracts.penalty
        effort = demand(signal, unit_cost, cost.exponent) * (contracts.penalty > 0)
    else:
        step = CHUNK * (16 if payoff.closed_form else 1)
        parts = [
            _search(payoff, types[start : start + step], contracts[start : start + step])
            for start in range(0, max(len(types), 1), step)
        ]
        value, effort, *slant = (torch.cat(column) for column in zip(*parts, strict=True))
        offset, slope = slant or (None, None)
        return Response(value, _worth_it(value, contracts), effort, offset, slope)
    value = payoff.expected(contracts, cost(effort, types), effort, None, NODES)
    return Response(value, _worth_it(value, contracts), effort)


def maximise(
    function: Callable[[Tensor], Tensor], grid: Tensor, steps: int
) -> tuple[Tensor, Tensor]:
    """Elementwise: the best point of `grid` [points, ...], refined by golden sections."""
    best, index = torch.stack([function(point) for point in grid]).nan_to_num(-math.inf).max(0)
    low, point, high = (
        grid.gather(0, (index[None] + k).clamp(0, len(grid) - 1))[0] for k in (-1, 0, 1)
    )
    for _ in range(steps):
        upward = high - point > point - low
        trial = point + (1 - GOLDEN) * (torch.where(upward, high, low) - point)
        value = function(trial)
        better = value > best
        edge = torch.where(better, point, trial)
        low, high = (
            torch.where(upward == better, edge, low),
            torch.where(upward == better, high, edge),
        )
        point, best = torch.where(better, trial, point), torch.where(better, value, best)
    return point, best


def _worth_it(value: Tensor, contracts: Contracts) -> Tensor:
    """An indifferent agent accepts; rounding must not decide."""
    return value >= -1e-12 * (contracts.fee.abs() + contracts.bonus.abs())


def _slanted(signal: Signal, offset: Tensor, slope: Tensor | None) -> Reporter:
    def report(effort: Tensor, observation: Tensor) -> Tensor:
        estimate = signal.estimate(effort, observation)
        spread = signal.sd * (1 + effort / signal.prior_effort).rsqrt()
        return (
            estimate + offset * spread + (0 if slope is None else slope * (estimate - signal.mean))
        )

    return report


def _search(payoff: Payoff, types: Tensor, contracts: Contracts) -> tuple[Tensor, ...]:
    """The value and effort, then the report's offset and slope unless honesty is surely best."""
    cost, signal = payoff.game.economy.cost, payoff.game.economy.signal
    unit = payoff.game.units.small_effort / 4

    def value(effort: Tensor, reporter: Reporter | None) -> Tensor:
        return payoff.expected(contracts, cost(effort, types), effort, reporter, NODES)

    def span(low: float, high: float, points: int) -> Tensor:
        line = torch.linspace(low, high, points, dtype=torch.float64)
        return line[:, None, None].expand(-1, *types.shape)

    # No effort can be worth more than all the money in the contract.
    money = contracts.fee.abs() + contracts.bonus.abs() + contracts.penalty * signal.risk(0 * types)
    levels = span(0, 36, 37)
    affordable = cost(unit * levels.expm1(), types) <= 3 * money
    top = (levels * affordable).amax(0) + 1

    def best_effort(reporter: Reporter | None) -> tuple[Tensor, Tensor]:
        level, best = maximise(
            lambda x: value(unit * x.expm1(), reporter),
            top * span(0, 1, 12),
            24 if payoff.closed_form else 13,
        )
        asked = value(contracts.effort, reporter)
        return best.maximum(asked), torch.where(
            asked >= best, contracts.effort, unit * level.expm1()
        )

    best, effort = best_effort(None)
    if payoff.closed_form or payoff.symmetric:
        return best, effort
    offset, _ = maximise(lambda x: value(effort, _slanted(signal, x, None)), span(-4, 4, 9), 9)
    slope, _ = maximise(lambda x: value(effort, _slanted(signal, offset, x)), span(-1, 2, 7), 7)
    return (*best_effort(_slanted(signal, offset, slope)), offset, slope)


class BestResponder(Bidder):
    """Bids its true type, then accepts, works and reports as suits it best."""

    def prepare(self) -> None:
        self._answers = WeakKeyDictionary[Contracts, Response]()

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).accept.view(types.shape)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).effort.view(types.shape)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        reporter = None
        if not (self.payoff.closed_form or self.payoff.symmetric):
            reporter = self._respond(types, contracts).reporter(self.signal)
        report = (reporter or self.signal.estimate)(_column(effort), _column(observation))
        return report.view(types.shape)

    def _respond(self, types: Tensor, contracts: Contracts) -> Response:
        # One search serves both answers to a contract.
        if contracts not in self._answers:
            rows = _column(types), contracts.map(_column)
            self._answers[contracts] = best_response(self.payoff, *rows)
        return self._answers[contracts]


def _column(values: Tensor) -> Tensor:
    return values.reshape(-1, 1)
