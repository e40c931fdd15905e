"""Where contracts jump or bend sharply in the agent's own bid. Gains hide in slivers there."""

from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.design_points import features
from cope_abm.market.markets import Markets
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import View

BIDS = 2048  # scanned, so that a window of 0.05% of the range holds one
MARKETS = 24
AGREEING = 3  # markets that must be rough at one bid; in one alone, it is a rival's bid
WINDOW = 15  # bids over which the usual roughness is taken
ROUGHER = 20  # times the usual roughness
SMALLEST = 3e-5  # of a term's size, or of its range over all bids if that is less
ROUNDING = 1e-6  # of its size: a smaller range is no range
MOST_JUMPS = 8
ZOOMS, ZOOM_POINTS = 5, 17  # which narrow a jump to about 10⁻⁹ of the range


def find_jumps(payoff: Payoff, rng: np.random.Generator) -> Tensor:
    """Bids [jumps, 2] just below and just above each of the largest jumps.

    Along a fine grid of bids, the roughness of a term is the size of its second difference. A jump
    is a bid at which that is far above the running median, in several markets at once.
    """
    law, terms_at = payoff.game.bid_range, partial(_terms, payoff, payoff.markets(MARKETS, rng))
    grid = law.at((torch.arange(BIDS, dtype=torch.float64) + 0.5) / BIDS)
    terms = terms_at(grid)
    roughness = terms.diff(n=2).abs()
    size = terms.abs().unfold(-1, 3, 1).amax(-1)
    size = size.minimum((terms.amax(-1) - terms.amin(-1))[..., None] + ROUNDING * size)
    padded = torch.nn.functional.pad(roughness, (WINDOW // 2, WINDOW // 2), mode="reflect")
    suspects = (roughness > SMALLEST * size).nonzero(as_tuple=True)
    usual = padded.unfold(-1, WINDOW, 1)[suspects].median(-1).values
    rough = torch.zeros_like(roughness)
    rough[suspects] = (roughness / size)[suspects] * (roughness[suspects] > ROUGHER * usual)
    rough = rough.amax(1)
    strength = rough.sum(0) * ((rough > 0).sum(0) >= AGREEING)
    strength[0] = 0  # a contract may have a pole there, and the audit looks closely at it anyway

    brackets: list[Tensor] = []
    while len(brackets) < MOST_JUMPS and strength.max() > 0:
        middle = int(strength.argmax())
        brackets.append(_narrow(terms_at, grid[middle], grid[middle + 2]))
        strength[max(middle - 1, 0) : middle + 2] = 0
    return torch.stack(brackets) if brackets else grid.new_zeros(0, 2)


def _narrow(terms_at: Callable[[Tensor], Tensor], low: Tensor, high: Tensor) -> Tensor:
    """Zoom in on the step between `low` and `high` that is least like the other steps."""
    for _ in range(ZOOMS):
        bids = torch.lerp(low, high, torch.linspace(0, 1, ZOOM_POINTS, dtype=torch.float64))
        terms = terms_at(bids)
        steps = (terms.diff() / terms.abs().amax(-1, keepdim=True)).nan_to_num(0.0)
        odd = (steps - steps.median(-1, keepdim=True).values).abs().amax(1)
        # Counting markets comes first, so that one rival's bid cannot draw the zoom away.
        place = int((odd / odd.amax(-1, keepdim=True)).nan_to_num(0.0).sum(0).argmax())
        low, high = bids[place], bids[place + 1]
    return torch.stack([low, high])


def _terms(payoff: Payoff, markets: Markets, bids: Tensor) -> Tensor:
    """[markets, terms, bids]: the features of each offer, and the rivals' terms if they matter."""
    placed, rows = bids.repeat(len(markets))[:, None], torch.arange(len(markets))
    if payoff.evaluator.needs_others:
        everyone = markets.contracts(rows.repeat_interleave(len(bids)), placed)
        contracts, theirs = everyone[:, :1], [term[:, 1:].sum(1, keepdim=True) for term in everyone]
    else:
        contracts, theirs = markets.offers(bids[:, None]).map(lambda t: t.reshape(-1, 1)), []
    own = features(payoff, View(placed, placed, contracts)) * contracts.hired
    return torch.cat([own, *theirs], 1).view(len(markets), len(bids), -1).mT
