"""The reports that rivals send again and again, as where they count events or round their answers.

A payment for agreement can reward exactly those, and no grid of reports would hit one.
"""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import score_of, tensor
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import draw_opponents
from cope_abm.market.draws import uniform

REPORTS, FEWEST_MARKETS = 16384, 1024  # the size of the sample
LIKELY = 0.0005  # the least share of all reports that such a one has
MOST = 16


def likely_reports(agent: Bidder, rng: np.random.Generator) -> Tensor:
    """The commonest first, among the rivals' reports and their means. Often there are none."""
    if agent.game.on_labels:  # every label is tried anyway
        return tensor([])
    markets = max(FEWEST_MARKETS, REPORTS // agent.game.economy.agents)
    opponents = draw_opponents(agent, markets, rng, tails=False)
    bid = agent.placed_bids(agent.types_at(tensor([[0.5]])))
    others = opponents.after_contracts(torch.arange(markets), bid.expand(markets, 1))
    if others is None or not others.accepted.any():
        return tensor([])
    x = agent.signal.prior(uniform(rng, markets, 1))
    reports = others.reports(x, score_of(uniform(rng, *others.types.shape)))
    accepted = others.accepted
    means = ((reports * accepted).sum(1) / accepted.sum(1))[accepted.any(1)]
    sent = torch.cat([reports[accepted], means])
    values, counts = sent.unique(return_counts=True)
    order = counts.argsort(descending=True, stable=True)[:MOST]
    return values[order][counts[order] > max(LIKELY * len(sent), 2)]
