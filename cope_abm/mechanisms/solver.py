"""COPE's efforts and information rents for any strictly convex cost.

At the optimum every hired agent's virtual marginal cost equals one price, λ = −v·h′(ΣQ).
"""

from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy.numerics import bisect, tensor
from cope_abm.mechanisms.allocation import Allocation
from cope_abm.mechanisms.panels import ORDER, Panels

CHUNK = 1 << 16  # bids solved at once, which keeps the work in the cache
NEWTON_STEPS = 25
TOLERANCE = 1e-6  # on the last step in log effort; the error after it is far smaller


class GeneralSolver(Allocation):
    def of_all(self, bids: Tensor, *, rent: bool = True) -> tuple[Tensor, Tensor]:
        rates = self.rate(bids)
        effort = self.solve(bids, rates)
        if not (rent and effort.any()):
            return effort, tensor(0.0)
        rents = torch.zeros_like(bids)
        for market, seat in (part.T for part in (effort > 0).nonzero().split(2048)):
            others = torch.arange(bids.shape[1]) != seat[:, None]
            rivals, their_rates = (x[market][others].view(len(seat), -1) for x in (bids, rates))
            panel, basis = self._panels.basis(bids[market, seat])
            table = self._rent_table(rivals, their_rates, panel)
            rents[market, seat] = (table[torch.arange(len(seat)), panel] * basis).sum(-1)
        return effort, rents

    def of_one(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, *, rent: bool = True
    ) -> tuple[Tensor, Tensor]:
        rates = self.rate(rivals)
        effort = self._own_effort(bids[None], self.rate(bids)[None], rivals, rates)
        if not rent:
            return effort, tensor(0.0)
        panel, basis = self._panels.basis(bids)
        table = self._rent_table(rivals, rates, panel.min().expand(len(rivals)))
        return effort, (table[:, panel] * basis).sum(-1)

    @cached_property
    def _panels(self) -> Panels:
        return Panels(self.law, 6, self.kinks)

    def _rent_table(self, rivals: Tensor, rates: Tensor, first_panel: Tensor) -> Tensor:
        """The rent's polynomials [markets, panels, ·], from each market's `first_panel` up."""
        nodes = self._panels.nodes
        values = nodes.new_zeros(len(rivals), len(nodes), ORDER)
        market, panel = (torch.arange(len(nodes)) >= first_panel[:, None]).nonzero().T
        own_rates = self.rate(nodes)[panel]
        effort = self._own_effort(nodes[panel], own_rates, rivals[market], rates[market])
        values[market, panel] = self.cost.type_slope(effort, nodes[panel])
        return self._panels.fit(values)

    def _own_effort(self, bids: Tensor, rates: Tensor, rivals: Tensor, theirs: Tensor) -> Tensor:
        """The effort for each of `bids` [markets or 1, B] beside `rivals` [markets, ·]."""
        shape = (len(rivals), bids.shape[1], -1)

        def beside(own: Tensor, others: Tensor) -> Tensor:
            columns = [own[..., None].expand(shape), others[:, None].expand(shape)]
            return torch.cat(columns, -1).flatten(0, 1)

        return self.solve(beside(bids, rivals), beside(rates, theirs))[:, 0].view(shape[:2])

    def solve(self, bids: Tensor, rates: Tensor) -> Tensor:
        """The efforts [markets, bidders]."""
        rows = max(1, CHUNK // bids.shape[1])
        parts = zip(bids.split(rows), rates.split(rows), strict=True)
        return torch.cat([self._newton(b.T.contiguous(), r.T.contiguous()).T for b, r in parts])

    def _worth(self, total: Tensor) -> Tensor:
        """−v·h′(ΣQ): what one more unit of effort is worth to the principal."""
        return self.value * self.signal.risk_drop(total)

    def _newton(self, bids: Tensor, rates: Tensor) -> Tensor:
        """Fit each virtual marginal cost as m₀ + a·qᵉ near the current effort, clear, repeat.

        A row is a bidder here. Markets leave the batch as they settle.
        """
        tau, top = self.signal.prior_effort, float(self._worth(tensor(0.0)))
        entry = self.cost.marginal(tensor(1e-100 * tau), bids, rates)
        result, live = torch.zeros_like(bids), torch.arange(bids.shape[1])
        level = torch.zeros_like(bids) - 1  # log(Q/τ)
        price = (entry.amin(0).clamp(max=top) + top) / 2
        for step in range(NEWTON_STEPS):
            here, there = (
                (self.cost.marginal(tau * (level + shift).exp(), bids, rates) - entry).log()
                for shift in (0.0, 1e-4)
            )
            power = 1e-4 / (there - here)
            for _ in range(2 if step else 5):
                supply = _supply(price, entry, level, here, power)
                price, change = self._adjust(price, supply, entry, power)
            supply = _supply(price, entry, level, here, power)
            moved = torch.where(supply > 0, supply.log().clamp(-16, 30) - level, 0.0)
            error = (moved.abs() * (supply * 1e4).clamp(max=1)).amax(0)
            settled = (error < TOLERANCE) & (change.abs() < TOLERANCE / 10)
            result[:, live[settled]] = tau * supply[:, settled]
            level = level + moved.clamp(-12, 1.5 + 2 * step)
            keep = (~settled).nonzero()[:, 0]
            if len(keep) == 0:
                return result
            if len(keep) < len(live):
                live, price = live[keep], price[keep]
                bids, rates, entry, level = (x[:, keep] for x in (bids, rates, entry, level))
        result[:, live] = self._bisection(bids, rates)
        return result

    def _adjust(
        self, price: Tensor, supply: Tensor, entry: Tensor, power: Tensor
    ) -> tuple[Tensor, Tensor]:
        """One Newton step on log(λ − the cheapest m₀), which keeps somebody hired."""
        tau, total = self.signal.prior_effort, supply.sum(0)
        worth = self._worth(tau * total)
        steepness = (worth / self._worth(tau * (total + 1e-5 * (1 + total)))).log() / 1e-5
        response = torch.where(supply > 0, supply * power / (price - entry), 0.0).sum(0)
        margin = price - entry.amin(0)
        slope = margin * (1 / price + steepness * response / (1 + total))
        change = torch.where(margin > 0, ((worth / price).log() / slope).clamp(-8, 2), 0.0)
        return price + margin * change.expm1(), change

    def _bisection(self, bids: Tensor, rates: Tensor) -> Tensor:
        """Slow and sure, for the few markets in which Newton's method cycles."""
        tau, edge = self.signal.prior_effort, torch.full_like(bids, 40.0)

        def supply(log_total: Tensor) -> Tensor:
            price = self._worth(tau * log_total.exp())
            level = bisect(
                lambda x: self.cost.marginal(tau * x.exp(), bids, rates).nan_to_num(1e300) - price,
                -edge,
                edge,
                42,
            )
            return level.exp() * (level > -39)

        return tau * supply(bisect(lambda x: x.exp() - supply(x).sum(0), -edge[0], edge[0], 42))


def _supply(price: Tensor, entry: Tensor, level: Tensor, here: Tensor, power: Tensor) -> Tensor:
    """Q/τ at a price, by the fitted curves."""
    return (level + ((price - entry).clamp(min=0).log() - here) * power).clamp(max=40).exp()
