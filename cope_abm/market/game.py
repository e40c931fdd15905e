"""The rules of one game."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy import Economy, TypeLaw
from cope_abm.market.draws import sobol, stream
from cope_abm.market.guard import call, checked, checked_contracts, elements, market_of
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.mechanisms.cope import centralized_efforts

BATCH = 1 << 19  # bids handed to a mechanism at once


@dataclass(frozen=True)
class Units:
    """Typical sizes when a planner dictates efforts: the scenario's own units."""

    type: float  # of a hired agent
    effort: float  # of a hired agent
    small_effort: float  # of the least busy among them
    cost: float  # the mean over all agents


@dataclass(frozen=True)
class Game:
    """The true economy and the announced mechanism, whose own economy is the principal's belief.

    Every call of the mechanism goes through here and has its result checked.
    """

    economy: Economy
    mechanism: Mechanism
    payment_floor: float | None = None  # under limited liability

    @property
    def bid_range(self) -> TypeLaw:
        """The announced law of types, whose range bounds the bids."""
        return self.mechanism.economy.types

    @cached_property
    def units(self) -> Units:
        economy = self.economy
        markets = max(16, 2048 // economy.agents)
        types = economy.types.ppf(sobol(stream(0, "units"), markets, economy.agents))
        efforts = centralized_efforts(economy, types)
        if not efforts.any():
            tau = economy.signal.prior_effort
            return Units(
                float(types.median()), tau, tau, 1e-6 * float(economy.signal.risk(types * 0).max())
            )
        # Where the cost is nearly linear, most agents are hired for next to nothing.
        counts = efforts > 1e-3 * efforts.amax(-1).mean() / economy.agents
        return Units(
            type=float(types[counts].median()),
            effort=float(efforts[counts].median()),
            small_effort=float(efforts[counts].quantile(0.1)),
            cost=float(economy.cost(efforts, types).mean()),
        )

    def truthful_bids(self, types: Tensor) -> Tensor:
        return types.clamp(self.bid_range.low, self.bid_range.high)

    def contracts(self, bids: Tensor, order: Tensor | None = None) -> Contracts:
        """Contracts for bids [markets, bidders], shown to the mechanism in the columns `order`."""
        if order is not None:
            shuffled = self.contracts(bids.gather(1, order))
            return shuffled.map(lambda term: torch.empty_like(bids).scatter_(1, order, term))
        what = f"{type(self.mechanism).__name__}.contracts"
        result = call(self.mechanism, "contracts", bids.clone())
        return checked_contracts(result, what, bids.shape, market_of("bids", bids))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        """Contracts [markets, B, names] for each row of `bids` [B, names] against `rivals`.

        `seats` [markets, names] are the columns that the bids take among the rivals.
        """
        count, names = bids.shape
        shortcut = names == 1 and call(self.mechanism, "offers", bids[:, 0], rivals, seats[:, 0])
        if shortcut:
            shape, what = (len(rivals), count), f"{type(self.mechanism).__name__}.offers"
            describe = elements(torch.Size(shape), bid=bids[:, 0])
            return checked_contracts(shortcut, what, shape, describe)[..., None]
        width, parts = names + rivals.shape[1], []
        rows = max(1, BATCH // (count * width))
        for others, places in zip(rivals.split(rows), seats.split(rows), strict=True):
            free = torch.ones(len(others), width, dtype=torch.bool).scatter_(1, places, False)
            table = others.new_zeros(free.shape).masked_scatter_(free, others)
            index = places[:, None].expand(-1, count, -1)
            table = table[:, None].repeat(1, count, 1).scatter_(2, index, bids.expand(index.shape))
            terms = self.contracts(table.flatten(0, 1))
            parts.append(Contracts(*(t.reshape(table.shape).gather(2, index) for t in terms)))
        return Contracts.cat(parts)

    def predict(self, contracts: Contracts, accepted: Tensor, reports: Tensor) -> Tensor:
        result = call(self.mechanism, "predict", contracts, accepted, reports)
        what = f"the result of {type(self.mechanism).__name__}.predict"
        return checked(result, what, reports.shape[:1], market_of("reports", reports))

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        """The mechanism's payment, floored under limited liability."""
        *terms, reports, truth = torch.broadcast_tensors(*contracts, reports, truth)
        result = call(self.mechanism, "payment", Contracts(*terms), reports, truth)
        describe = elements(reports.shape, effort=terms[0], report=reports, truth=truth)
        what = f"the result of {type(self.mechanism).__name__}.payment"
        payment = checked(result, what, reports.shape, describe)
        return payment if self.payment_floor is None else payment.clamp(min=self.payment_floor)

    @property
    def pays_by_score(self) -> bool:
        """Whether the payment is π + S − K·loss as it stands, whose mean has a closed form."""
        return type(self.mechanism).payment is Mechanism.payment and self.payment_floor is None
