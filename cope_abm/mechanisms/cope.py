"""COPE, its repair, and two broken variants that serve as controls."""

import torch
from torch import Tensor

from cope_abm.economy import Economy, Power, Uniform
from cope_abm.economy.demand import is_convex
from cope_abm.economy.numerics import tensor
from cope_abm.errors import require
from cope_abm.mechanisms.allocation import Allocation, PowerShares, WinnerTakesAll
from cope_abm.mechanisms.base import Contracts, Mechanism, require_efforts_add, scoring_terms
from cope_abm.mechanisms.panels import BID_FLOOR
from cope_abm.mechanisms.regularity import Ironing, bid_grid, rising_ranges
from cope_abm.mechanisms.solver import GeneralSolver


def allocation_for(economy: Economy) -> type[Allocation]:
    """The quickest exact method for this cost."""
    require_efforts_add(economy)
    if isinstance(economy.cost, Power):
        return WinnerTakesAll if economy.cost.exponent == 1 else PowerShares
    efforts = economy.signal.prior_effort * torch.logspace(-3, 1, 17, dtype=torch.float64)
    slope = economy.cost.marginal(efforts, economy.types.at(tensor([[0.1], [0.5], [1.0]])))
    flat = slope.diff() <= 1e-12 * slope[:, 1:]
    require(flat.all() or not flat.any(), "the cost must be linear or strictly convex in effort")
    return WinnerTakesAll if flat.all() else GeneralSolver


class Cope(Mechanism):
    """The paper's mechanism: efforts by virtual cost, a scoring rule and an information rent."""

    _pays_rent = True

    def __init__(self, economy: Economy) -> None:
        super().__init__(economy)
        self._floor = BID_FLOOR * economy.types.high
        self._allocation = self._allocate(allocation_for(economy))

    def contracts(self, bids: Tensor) -> Contracts:
        bids = bids.clamp(min=self._floor)
        return self._terms(bids, *self._allocation.of_all(bids, rent=self._pays_rent))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        bids, rivals = bids.clamp(min=self._floor), rivals.clamp(min=self._floor)
        effort, rent = self._allocation.of_one(bids, rivals, seats, rent=self._pays_rent)
        return self._terms(bids, effort, rent)

    def unbounded(self, bids: Tensor) -> Tensor:
        free = self.economy.cost.marginal(tensor(1.0), tensor(0.0)) <= 0
        return (bids < self._floor) & free

    def warnings(self) -> list[str]:
        law, found = self.economy.types, []
        bids = bid_grid(law, 256)
        if where := rising_ranges(bids, -self._allocation.unit_cost(bids)):
            found.append(
                f"COPE needs a rising virtual cost, but it falls for bids {where}: "
                "there a higher bid can earn more work."
            )
        spread = torch.linspace(0, 1, self.economy.agents + 1, dtype=torch.float64)[1:-1]
        rivals = law.ppf(tensor([[0.0], [0.5], [1.0]]) * (1 - spread) + spread)
        penalty = Cope.offers(self, bids, rivals, torch.zeros(3, dtype=torch.long)).penalty
        if where := rising_ranges(bids, penalty):
            found.append(
                f"COPE needs a penalty that does not rise with the bid, but it rises for bids "
                f"{where}: an agent may gain by underbidding and then shirking."
            )
        if not is_convex(self.economy.signal):
            found.append(
                "COPE needs a convex risk, but here the first units of effort are worth less than "
                "later ones, as for a rare event under the Brier score. An agent may then gain by "
                "a false bid with another effort. Ironing does not mend that, but under "
                'signal.loss = "log" an event\'s risk is convex.'
            )
        elif found and isinstance(self.economy.cost, Power):
            found.append("The mechanism 'cope-ironed' repairs this.")
        return found

    def _allocate(self, method: type[Allocation]) -> Allocation:
        law = self.economy.types
        return method(self.economy, law.rent_rate, affine=type(law) is Uniform)

    def _terms(self, bids: Tensor, effort: Tensor, rent: Tensor) -> Contracts:
        return scoring_terms(self.economy, effort, bids, rent)


class CopeIroned(Cope):
    """COPE with b/γ(b) ironed flat wherever it rises, which stops underbidding with shirking."""

    def _allocate(self, method: type[Allocation]) -> Allocation:
        ironing = Ironing(self.economy, winner_takes_all=method is WinnerTakesAll)
        if not ironing.needed:
            return super()._allocate(method)
        return method(self.economy, ironing.rent_rate, kinks=ironing.kinks)


class FaceValue(Cope):
    """A broken control: efficient efforts for the bids and no rent, so overbidding pays."""

    _pays_rent = False

    def _allocate(self, method: type[Allocation]) -> Allocation:
        return method(self.economy, torch.zeros_like)

    def warnings(self) -> list[str]:
        return []


class CopePrinted(Cope):
    """A broken control: linear COPE with the fee as the paper prints it, so underbidding pays."""

    _pays_rent = False

    def __init__(self, economy: Economy) -> None:
        linear = isinstance(economy.cost, Power) and economy.cost.exponent == 1
        require(
            linear and type(economy.types) is Uniform,
            'the paper prints this fee for cost = "linear" and uniform types only',
        )
        super().__init__(economy)

    def _terms(self, bids: Tensor, effort: Tensor, rent: Tensor) -> Contracts:
        low, high = self.economy.types.low, self.economy.types.high
        root = (2 * bids - low).sqrt()
        # The paper has v = 1. The factor √v makes money scale with v and the types together.
        fee = self.economy.value**0.5 * (bids / root + 2 * ((2 * high - low) ** 0.5 - root))
        fee = fee - high * self.economy.signal.prior_effort
        terms = super()._terms(bids, effort, rent)
        return Contracts(effort, fee * (effort > 0), terms.penalty, terms.bonus)


def centralized_efforts(economy: Economy, types: Tensor) -> Tensor:
    """The efforts [markets, agents] that a planner who knew the types would dictate."""
    allocation = allocation_for(economy)(economy, torch.zeros_like)
    return allocation.of_all(types.clamp(min=BID_FLOOR * economy.types.high), rent=False)[0]
