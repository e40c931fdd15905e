"""What the proposers hand to the measurement, and what the responder expects it to earn."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from cope_abm.audit.proposers.responders import Responder
from cope_abm.economy.numerics import leading
from cope_abm.market.markets import Markets
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Response, Truthful, View

ROWS = 1 << 16  # pairs of a market and a bid held at once


class Proposal(Truthful):
    """Each of the rising `types` has a bid, and then responds best in the `free` decisions."""

    def __init__(
        self,
        payoff: Payoff,
        types: Tensor,
        bids: Tensor,
        responder: Responder,
        free: Collection[str],
        declining_from: float = math.inf,
    ) -> None:
        super().__init__(payoff.game, payoff.role)
        self.types, self.bids, self.responder, self.free = types, bids, responder, free
        self.declining_from = declining_from

    def placed_bids(self, types: Tensor) -> Tensor:
        return self.bids[torch.searchsorted(self.types, types.contiguous())]

    def response_to(self, view: View) -> Response:
        best, _ = self.responder.best(view, self.free)
        return Response(
            best.accept & (view.types < self.declining_from), best.efforts, best.reporter
        )


def rate(
    payoff: Payoff,
    responder: Responder,
    free: Collection[str],
    types: Tensor,
    bids: Tensor,
    markets: Markets,
) -> Tensor:
    """The payoff [B, types] that the responder expects from `bids` [B, types or 1]."""
    parts = bids.split(max(1, ROWS // (len(markets) * len(types))))
    money = (rate_by_market(responder, free, types, some, markets) for some in parts)
    return torch.cat([payoff.utility.sure(x, leading(markets.weights, x[0])) for x in money])


def rate_by_market(
    responder: Responder, free: Collection[str], types: Tensor, bids: Tensor, markets: Markets
) -> Tensor:
    """The same in money [markets, B, types]."""
    contracts = markets.offers(bids[..., None])
    money = types.new_zeros(len(markets), len(bids), len(types), 1)
    rows = contracts.hired.expand_as(money).flatten().nonzero()[:, 0]
    view = View(types[:, None], bids[..., None], contracts)
    view = view.map(lambda x: x.expand_as(money).reshape(-1, 1).index_select(0, rows))
    if len(rows):
        money.view(-1, 1).index_copy_(0, rows, responder.best(view, free)[1])
    return money[..., 0]
