"""The efforts that clear a market, for any strictly convex cost.

At the optimum every hired agent's virtual marginal cost equals one price, λ = −v·h′(ΣQ).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.economy import Cost, Signal
from cope_abm.economy.numerics import TINY, bisect, tensor

CHUNK = 1 << 14  # bids solved at once, which keeps the work in the cache
NEWTON_STEPS = 25
FIRST_ADJUSTMENTS = 5  # of the price, which starts far off; each later step makes one
NUDGE = 1e-4  # in log effort, from which a marginal cost's exponent is found
TOLERANCE = 1e-6  # on the last step in log effort; the error after it is far smaller
LEAST_LEVEL, MOST_LEVEL = -600.0, 40.0  # of log(Q/τ); both lie far from any effort that matters


@dataclass(frozen=True)
class Clearing:
    """`value` is v, what a unit of loss costs the principal."""

    cost: Cost
    signal: Signal
    value: float

    def efforts(self, bids: Tensor, rates: Tensor) -> Tensor:
        """The efforts [markets, bidders] for `bids`, whose rent rates ρ are the `rates`."""
        if not bids.numel():
            return torch.zeros_like(bids)
        rows = max(1, CHUNK // bids.shape[1])
        parts = zip(bids.split(rows), rates.split(rows), strict=True)
        return torch.cat([self._newton(b.T.contiguous(), r.T.contiguous()).T for b, r in parts])

    def price(self, total: Tensor) -> Tensor:
        """−v·h′(ΣQ): what one more unit of effort is worth to the principal."""
        return self.value * self.signal.risk_drop(total)

    def entry_price(self, bids: Tensor, rates: Tensor) -> Tensor:
        """m₀, the virtual marginal cost of the first unit. A bid is hired at any higher price."""
        return self.cost.marginal(tensor(1e-100 * self.signal.prior_effort), bids, rates)

    def _newton(self, bids: Tensor, rates: Tensor) -> Tensor:
        """Fit each virtual marginal cost as m₀ + a·qᵉ near the current effort, clear, repeat.

        A row is a bidder here. Markets leave the batch as they settle.
        """
        tau, top = self.signal.prior_effort, float(self.price(tensor(0.0)))
        entry = self.entry_price(bids, rates)
        result, live = torch.zeros_like(bids), torch.arange(bids.shape[1])
        level = torch.zeros_like(bids) - 1  # log(Q/τ)
        price = (entry.amin(0).clamp(max=top) + top) / 2
        for step in range(NEWTON_STEPS):
            efforts = tau * torch.stack([level, level + NUDGE]).exp()
            here, there = (self.cost.marginal(efforts, bids, rates) - entry).log()
            power = NUDGE / (there - here)
            for _ in range(1 if step else FIRST_ADJUSTMENTS):
                supply = _supply(price, entry, level, here, power)
                price, change = self._adjust(price, supply, entry, power)
            supply = _supply(price, entry, level, here, power)
            moved = (supply.clamp(min=TINY).log().clamp(-16, 30) - level) * (supply > 0)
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
        worth = self.price(tau * total)
        steepness = (worth / self.price(tau * (total + 1e-5 * (1 + total)))).log() / 1e-5
        response = (supply * power / (price - entry).clamp(min=TINY)).sum(0)
        margin = price - entry.amin(0)
        slope = margin * (1 / price + steepness * response / (1 + total))
        change = torch.where(margin > 0, ((worth / price).log() / slope).clamp(-8, 2), 0.0)
        return price + margin * change.expm1(), change

    def _bisection(self, bids: Tensor, rates: Tensor) -> Tensor:
        """Slow and sure, for the few markets in which Newton's method cycles."""
        tau, edge = self.signal.prior_effort, torch.full_like(bids, 40.0)

        def supply(log_total: Tensor) -> Tensor:
            price = self.price(tau * log_total.exp())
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
    margin = price - entry  # the bounds below keep log and exp from their slow cases
    log_supply = level + (margin.clamp(min=TINY).log() - here) * power
    return log_supply.clamp(LEAST_LEVEL, MOST_LEVEL).exp() * (margin > 0)
