"""COPE's efforts and information rents for any strictly convex cost."""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.mechanisms.allocation import Allocation
from cope_abm.mechanisms.clearing import Clearing
from cope_abm.mechanisms.panels import ORDER, Panels

SEATS = 2048  # whose rents are found at once, which bounds the memory
CELLS = 8192  # pairs of a market and a bid that are cleared at once


class Rivals(NamedTuple):
    """Markets without one bidder, cleared. The rivals stand in falling order of their efforts."""

    bids: Tensor  # [markets, rivals]
    rates: Tensor  # their rent rates ρ
    hired: Tensor  # [markets]: how many of them work
    price: Tensor  # [markets, 1]: λ
    loss: Tensor  # [markets, 1]: Φ


class GeneralSolver(Allocation):
    """Clears a market for each bid that matters.

    The rent is ∫ ∂C/∂θ from the bid up, by quadrature. Where it is `affine`, the envelope theorem
    gives that integral as (Φ(highest bid) − Φ(bid))/2, for the least virtual loss Φ.
    """

    def of_all(self, bids: Tensor, *, rent: bool = True) -> tuple[Tensor, Tensor]:
        rates = self.rate(bids)
        effort = self._clearing.efforts(bids, rates)
        if not (rent and effort.any()):
            return effort, tensor(0.0)
        rents = torch.zeros_like(bids)
        for market, seat in (part.T for part in (effort > 0).nonzero().split(SEATS)):
            others = torch.arange(bids.shape[1]) != seat[:, None]
            rivals = self._rivals(*(x[market][others].view(len(seat), -1) for x in (bids, rates)))
            if self.affine:
                at_highest = self._beside(tensor([[self.law.high]]), rivals)[1][:, 0]
                at_bid = self._virtual_loss(effort[market], bids[market], rates[market])
                rents[market, seat] = (at_highest - at_bid) / 2
            else:
                rents[market, seat] = self._integrated_rent(bids[market, seat, None], rivals)[:, 0]
        return effort, rents

    def of_one(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, *, rent: bool = True
    ) -> tuple[Tensor, Tensor]:
        others = self._rivals(rivals, self.rate(rivals))
        effort, losses = self._beside(torch.cat([bids, tensor([self.law.high])])[None], others)
        if not rent:
            return effort[:, :-1], tensor(0.0)
        if self.affine:
            return effort[:, :-1], (losses[:, -1:] - losses[:, :-1]) / 2
        return effort[:, :-1], self._integrated_rent(bids[None], others)

    def _rivals(self, bids: Tensor, rates: Tensor) -> Rivals:
        efforts = self._clearing.efforts(bids, rates)
        order = efforts.argsort(dim=1, descending=True, stable=True)
        return Rivals(
            bids=bids.gather(1, order),
            rates=rates.gather(1, order),
            hired=(efforts > 0).sum(1),
            price=self._clearing.price(efforts.sum(1, keepdim=True)),
            loss=self._virtual_loss(efforts, bids, rates)[:, None],
        )

    def _beside(
        self, bids: Tensor, rivals: Rivals, wanted: Tensor | bool = True
    ) -> tuple[Tensor, Tensor]:
        """The effort and Φ [markets, B] for each `wanted` one of `bids` [markets or 1, B].

        One more bidder can only lower the price. So a bid that is not hired at the rivals' own
        price changes nothing, and a rival who is not hired at it stays out.
        """
        rates = self.rate(bids)
        enters = (self._clearing.entry_price(bids, rates) < rivals.price) & wanted
        bids, rates = bids.expand_as(enters), rates.expand_as(enters)
        effort, losses = torch.zeros_like(bids), rivals.loss.expand_as(enters).clone()
        cells = enters.nonzero()
        cells = cells[rivals.hired[cells[:, 0]].argsort(stable=True)]  # like widths go together
        for market, bid in (part.T for part in cells.split(CELLS) if len(part)):
            width = int(rivals.hired[market].max())
            table = [
                torch.cat([own[market, bid, None], theirs[market, :width]], 1)
                for own, theirs in ((bids, rivals.bids), (rates, rivals.rates))
            ]
            efforts = self._clearing.efforts(*table)
            effort[market, bid] = efforts[:, 0]
            losses[market, bid] = self._virtual_loss(efforts, *table)
        return effort, losses

    def _virtual_loss(self, efforts: Tensor, bids: Tensor, rates: Tensor) -> Tensor:
        """v·h(ΣQ) + Σ [C + ∂C/∂θ · ρ] for each row."""
        costs = self.cost(efforts, bids) + self.cost.type_slope(efforts, bids) * rates
        return self.value * self.signal.risk(efforts.sum(-1)) + costs.sum(-1)

    def _integrated_rent(self, bids: Tensor, rivals: Rivals) -> Tensor:
        """The rent [markets, B] of `bids` [markets or 1, B]."""
        nodes = self._panels.nodes.view(1, -1)
        panel, basis = self._panels.basis(bids)
        needed = torch.arange(nodes.shape[1]) // ORDER >= panel.amin(1, keepdim=True)
        effort, _ = self._beside(nodes, rivals, needed)
        slopes = self.cost.type_slope(effort, nodes).view(len(effort), -1, ORDER)
        table = self._panels.fit(slopes)
        return (table[torch.arange(len(table))[:, None], panel] * basis).sum(-1)

    @cached_property
    def _panels(self) -> Panels:
        return Panels(self.law, 6, self.kinks)

    @cached_property
    def _clearing(self) -> Clearing:
        return Clearing(self.cost, self.signal, self.value)
