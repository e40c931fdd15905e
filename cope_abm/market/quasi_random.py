"""The uniform numbers of one call of a mechanism, plain or by randomised quasi-Monte Carlo.

Within `quasi_random`, the numbers of successive markets follow a randomly shifted Kronecker
sequence,

    u[market, j] = frac(shift[j] + market·α[j]),

with a uniform shift and an irrational step α for each number j that a market draws. Within one
market the numbers are still independent and uniform, so no expectation changes. Across markets
they are evenly spread, which takes most of their noise out of a mean.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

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
        self._steps = list(STEPS) if _wanted.get() else []  # those that are still unused

    def uniform(self, like: Tensor) -> Tensor:
        """What `Mechanism.draw_uniform` returns: numbers in the shape of `like` [markets, ...]."""
        if not isinstance(like, Tensor) or like.shape[:1] != (self.markets,):
            raise InputError(
                "draw_uniform takes a tensor with a row for each market, such as `bids` for one "
                "number a bidder, or `bids[:, :1]` for one a market"
            )
        self.was_used, columns = True, math.prod(like.shape[1:])
        if self.can_spread(columns):
            return self.spread(torch.from_numpy(self.rng.random(columns))).view(like.shape)
        return torch.from_numpy(self.rng.random(like.shape)).clamp_(INSIDE, 1 - INSIDE)

    def can_spread(self, columns: int) -> bool:
        return 0 < columns <= len(self._steps)

    def spread(self, shifts: Tensor) -> Tensor:
        """The sequence [markets, columns] for uniform `shifts` [columns], under the next steps."""
        steps = torch.tensor(self._steps[: len(shifts)], dtype=torch.float64)
        del self._steps[: len(shifts)]
        markets = torch.arange(self.markets, dtype=torch.float64)[:, None]
        return torch.addcmul(shifts, markets, steps).frac_().clamp_(INSIDE, 1 - INSIDE)


class SpreadTorchDraws(TorchFunctionMode):
    """Spreads PyTorch's own uniform, normal and Bernoulli draws in the same way.

    This serves only mechanisms that were written for release 0.2.0, which promised it. Without it
    their audits would be noisier than they were there, and more often inconclusive.
    """

    def __init__(self, draws: CallDraws) -> None:
        super().__init__()
        self._draws = draws

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        drawn = func(*args, **(kwargs or {}))
        if func in (torch.rand, torch.rand_like):
            return self._redrawn(drawn, lambda u: u)
        if func in (torch.randn, torch.randn_like):
            return self._redrawn(drawn, torch.special.ndtri)
        if func in (torch.bernoulli, Tensor.bernoulli) and len(args) == 1 and not kwargs:
            return self._redrawn(drawn, lambda u: u < args[0])
        return drawn

    def _redrawn(self, drawn: Tensor, quantile: Callable[[Tensor], Tensor]) -> Tensor:
        columns = math.prod(drawn.shape[1:])
        by_market = drawn.ndim in (1, 2) and len(drawn) == self._draws.markets
        if not (by_market and self._draws.can_spread(columns)):
            return drawn
        u = self._draws.spread(torch.rand(columns, dtype=torch.float64))
        return quantile(u.view(drawn.shape)).to(drawn.dtype)
