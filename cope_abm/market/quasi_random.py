"""The uniform numbers of one call of a mechanism, plain or by randomised quasi-Monte Carlo.

Within `quasi_random`, the numbers of successive markets follow a randomly shifted Kronecker
sequence,

    u[market, j] = frac(shift[j] + market·α[j]),

with a uniform shift and an irrational step α for each number j that a market draws. Within one
market the numbers are still independent and uniform, so no expectation changes. Across markets
they are evenly spread, which takes most of their noise out of a mean.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError

# The steps α: irrational, and unrelated to each other. Numbers beyond these are drawn plainly.
STEPS = [(1 + math.sqrt(5)) / 2, *map(math.sqrt, (2, 3, 13, 7, 17, 29, 11, 37, 41, 19, 53, 23, 31))]
INSIDE = 1e-7  # keeps a number off 0 and 1, also in single precision

_wanted = ContextVar("quasi-random", default=False)


@contextmanager
def quasi_random(wanted: bool = True) -> Iterator[None]:
    """Within this block, a mechanism's random numbers are spread evenly over the markets."""
    token = _wanted.set(wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


class CallDraws:
    """The random numbers of one call on so many `markets`. They follow from `seed` alone."""

    def __init__(self, seed: int, markets: int) -> None:
        self.rng, self.markets = np.random.default_rng(seed), markets
        self.was_used = False
        self._steps = STEPS if _wanted.get() else []  # those that are still unused

    def uniform(self, like: Tensor) -> Tensor:
        """What `Mechanism.draw_uniform` returns: numbers in the shape of `like` [markets, ...]."""
        if not isinstance(like, Tensor) or like.shape[:1] != (self.markets,):
            raise InputError(
                "draw_uniform takes a tensor with a row for each market, such as `bids` for one "
                "number a bidder, or `bids[:, :1]` for one a market"
            )
        self.was_used, columns = True, math.prod(like.shape[1:])
        if not 0 < columns <= len(self._steps):
            return torch.from_numpy(self.rng.random(like.shape)).clamp_(INSIDE, 1 - INSIDE)
        steps, self._steps = tensor(self._steps[:columns]), self._steps[columns:]
        shifts, markets = tensor(self.rng.random(columns)), tensor(np.arange(self.markets))[:, None]
        spread = torch.addcmul(shifts, markets, steps).frac_()
        return spread.clamp_(INSIDE, 1 - INSIDE).view(like.shape)
