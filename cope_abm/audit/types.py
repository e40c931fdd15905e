"""A stratified sample of an agent's types."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.market.gain import Gain
from cope_abm.market.payoff import Payoff
from cope_abm.market.uniform import spread, uniform

TAIL = 2e-3  # the outermost strata of types hold this share, the cheap one over N
LAST = (2e-4, 2e-5)  # and these shares at the costly end get strata of their own
BESIDE_A_JUMP = (0, 3e-4, 2e-3, 5e-3, 1e-2)  # of the range: further edges of strata, on both sides


def draw_types(
    payoff: Payoff, strata: int, jumps: Tensor, rng: np.random.Generator
) -> tuple[Tensor, Tensor]:
    """Rising types [2·strata], one from each half of each stratum, and weights that add up to 1.

    Strata narrow in both tails, and beside the bids `jumps` [J] at which contracts jump, since
    gains hide in slivers there. That adds some to the number of `strata`. The difference within a
    pair bounds the error that comes from sampling the types.
    """
    law, bids = payoff.role.law, payoff.game.bid_range
    edges = torch.linspace(0, 1, strata + 1, dtype=torch.float64)
    edges[1:-1] = spread(edges[1:-1], TAIL / payoff.game.economy.agents, 1 - TAIL)
    steps = tensor(BESIDE_A_JUMP) * (bids.high - bids.low)
    beside = (jumps[:, None] + torch.cat([-steps, steps])).flatten().clamp(law.low, law.high)
    edges = torch.cat([edges, 1 - tensor(LAST), law.cdf(beside).clamp(0, 1)]).unique()
    within = (torch.arange(2) + uniform(rng, len(edges) - 1, 2)) / 2
    quantiles = edges[:-1, None] + edges.diff()[:, None] * within
    return law.ppf(quantiles.flatten()), edges.diff().repeat_interleave(2) / 2


def error_of_the_mean(weights: Tensor, gains: Gain) -> Tensor:
    """The standard error of Σ weights·gains, from the samples and from sampling the types.

    The second shows in the squared differences within the pairs, beyond the samples' own noise.
    """
    pairs = gains.map(lambda payoffs: (weights * payoffs).unflatten(-1, (-1, 2)).diff())
    between = (pairs.mean**2 - pairs.se**2).sum().clamp(min=0)
    return (gains.map(lambda payoffs: payoffs @ weights).se ** 2 + between).sqrt()
