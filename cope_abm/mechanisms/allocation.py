"""COPE's efforts and information rents where the cost has a structure to exploit.

The efforts minimise v·h(ΣQ) + Σ [C + ∂C/∂θ · ρ(b)] for a rent rate ρ, which is F/f in plain COPE.
The rent is the integral, from the bid up, of ∂C/∂θ at the effort that each higher bid would get.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy import Economy, Power
from cope_abm.economy.costs import is_affine_in_type
from cope_abm.economy.demand import demand
from cope_abm.economy.numerics import bisect, tensor
from cope_abm.mechanisms.base import lowest_two, undercuts
from cope_abm.mechanisms.panels import BID_FLOOR, Panels

RentRate = Callable[[Tensor], Tensor]


class Allocation(ABC):
    """`kinks` are where ρ has corners, and `affine` says that ρ(b) = b − low, as for uniform types.

    If the cost is affine in the type too, the virtual cost rises with the bid at twice the rate
    ∂C/∂θ. The rent then needs no integral.
    """

    def __init__(
        self, economy: Economy, rate: RentRate, *, affine: bool = False, kinks: Sequence[float] = ()
    ) -> None:
        self.cost, self.signal, self.law = economy.cost, economy.signal, economy.types
        self.value, self.rate, self.kinks = economy.value, rate, kinks
        self.affine = affine and is_affine_in_type(self.cost, self.law, self.signal.prior_effort)

    @abstractmethod
    def of_all(self, bids: Tensor, *, rent: bool = True) -> tuple[Tensor, Tensor]:
        """Efforts and rents [markets, bidders]."""

    @abstractmethod
    def of_one(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, *, rent: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Efforts and rents [markets, B], for the arguments of `Mechanism.offers`."""

    def unit_cost(self, bids: Tensor) -> Tensor:
        """The virtual marginal cost of the first unit: γ(b) for power costs."""
        return self.cost.marginal(tensor(1.0), bids, self.rate(bids))

    def _demand(self, unit_cost: Tensor, exponent: float) -> Tensor:
        """The q that minimises v·h(q) + unit_cost·qᵖ/p."""
        return demand(self.signal, unit_cost / self.value, exponent)

    def _least_loss(self, unit_cost: Tensor, exponent: float) -> Tensor:
        """Φ(g) = min v·h(q) + g·qᵖ/p. As γ′ = 2, an affine rent is half a difference of Φ."""
        total = self._demand(unit_cost, exponent)
        return self.value * self.signal.risk(total) + unit_cost * total**exponent / exponent


class WinnerTakesAll(Allocation):
    """A cost that is linear in effort: the lowest bidder does all the work."""

    def of_all(self, bids: Tensor, *, rent: bool = True) -> tuple[Tensor, Tensor]:
        wins, runner_up = lowest_two(bids, self.law.high)
        return self._award(bids.amin(-1, keepdim=True), wins, runner_up, rent)

    def of_one(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, *, rent: bool = True
    ) -> tuple[Tensor, Tensor]:
        return self._award(bids, *undercuts(bids, rivals, seats, self.law.high), rent)

    def _award(
        self, bids: Tensor, wins: Tensor, runner_up: Tensor, rent: bool
    ) -> tuple[Tensor, Tensor]:
        effort = self._effort(bids) * wins
        return effort, self._rent(bids) - self._rent(runner_up) if rent else tensor(0.0)

    def _effort(self, bids: Tensor) -> Tensor:
        return self._demand(self.unit_cost(bids), 1)

    def _rent(self, bids: Tensor) -> Tensor:
        """The rent of a lone bidder, up to a constant."""
        if self.affine:
            return -self._least_loss(self.unit_cost(bids), 1) / 2
        panels, coefficients = self._table
        panel, basis = panels.basis(bids)
        return (coefficients[panel] * basis).sum(-1)

    @cached_property
    def _table(self) -> tuple[Panels, Tensor]:
        grid = Panels(self.law, 4096).edges
        hired = self._effort(grid) > 0
        turns = (hired[1:] != hired[:-1]).nonzero()[:, 0]
        reserves = bisect(
            lambda b: ((self._effort(b) > 0) != hired[turns]).double(), grid[turns], grid[turns + 1]
        )
        panels = Panels(self.law, 1024, [*self.kinks, *reserves.tolist()])
        return panels, panels.fit(self.cost.type_slope(self._effort(panels.nodes), panels.nodes))


class PowerShares(Allocation):
    """A power cost with p > 1: efforts are in proportion to the weights γ^(−1/(p−1)).

    The market acts as one agent with the summed weight, so a bidder's contract depends on its
    rivals through one number, the log of their summed weight.
    """

    cost: Power

    def of_all(self, bids: Tensor, *, rent: bool = True) -> tuple[Tensor, Tensor]:
        weights = self._log_weight(bids)
        effort, unit_cost = self._share(weights, weights.logsumexp(-1, keepdim=True))
        if not rent:
            return effort, tensor(0.0)
        # Sums from both sides: subtracting a huge own weight from the total would cancel.
        padded = torch.nn.functional.pad(weights, (1, 1), value=-math.inf)
        before = padded[:, :-2].logcumsumexp(-1)
        after = padded[:, 2:].flip(-1).logcumsumexp(-1).flip(-1)
        return effort, self._rent(bids, torch.logaddexp(before, after), unit_cost)

    def of_one(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, *, rent: bool = True
    ) -> tuple[Tensor, Tensor]:
        weights, others = self._log_weight(bids), self._log_weight(rivals).logsumexp(-1, True)
        effort, unit_cost = self._share(weights, torch.logaddexp(weights, others))
        return effort, self._rent(bids, others, unit_cost) if rent else tensor(0.0)

    def _log_weight(self, bids: Tensor) -> Tensor:
        return self.unit_cost(bids).log() / (1 - self.cost.exponent)

    def _share(self, own: Tensor, total: Tensor) -> tuple[Tensor, Tensor]:
        """The effort for a log weight out of a log total, and the unit cost of the whole market."""
        unit_cost = (total * (1 - self.cost.exponent)).exp()
        return self._demand(unit_cost, self.cost.exponent) * (own - total).exp(), unit_cost

    def _rent(self, bids: Tensor, others: Tensor, unit_cost: Tensor) -> Tensor:
        p = self.cost.exponent
        if self.affine:
            dearest = torch.logaddexp(self._log_weight(tensor(self.law.high)), others)
            at_high = self._least_loss((dearest * (1 - p)).exp(), p)
            return (at_high - self._least_loss(unit_cost, p)) / 2
        panels, levels, table = self._table
        panel, basis = panels.basis(bids)
        place = ((others - levels[0]) / (levels[1] - levels[0])).clamp(1, len(levels) - 3)
        row, t = place.long(), place.frac()
        cubic = [
            -t * (t - 1) * (t - 2) / 6,
            (t + 1) * (t - 1) * (t - 2) / 2,
            -(t + 1) * t * (t - 2) / 2,
            (t + 1) * t * (t - 1) / 6,
        ]
        cell, rent = (row - 1) * table.shape[1] + panel, tensor(0.0)
        for k, weight in enumerate(cubic):
            found = torch.nn.functional.embedding(cell + k * table.shape[1], table.flatten(0, 1))
            rent = rent + weight * (found * basis).sum(-1)
        return rent

    @cached_property
    def _table(self) -> tuple[Panels, Tensor, Tensor]:
        """The rent's polynomials on an even grid of the rivals' log weight."""
        panels, p = Panels(self.law, 48, self.kinks), self.cost.exponent
        weights = self._log_weight(panels.nodes)
        least = float(weights.min()) - 25
        most = float(self._log_weight(tensor(BID_FLOOR * self.law.high).clamp(self.law.low))) + 15
        count = min(int((most - least) * max(1, p - 1) / 0.03), 6000)
        levels = torch.linspace(least, most, count, dtype=torch.float64)
        table = [
            panels.fit(self._share(weights, torch.logaddexp(weights, part))[0] ** p / p)
            for part in levels[:, None, None].split(256)
        ]
        return panels, levels, torch.cat(table)
