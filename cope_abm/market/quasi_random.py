"""Lots that are spread evenly over the markets of a call, which takes most noise out of a mean.

Within one market they stay independent and uniform, so no expectation changes. Across markets they
follow a randomly shifted Kronecker sequence, u = frac(shift + row·α), in place of chance.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

# Steps α for successive columns and draws: irrational, and unrelated to each other.
STEPS = [(1 + math.sqrt(5)) / 2, *map(math.sqrt, (2, 3, 13, 7, 17, 29, 11, 37, 41, 19, 53, 23, 31))]
INSIDE = 1e-7  # keeps a lot off 0 and 1, also in single precision

_wanted = ContextVar("even lots", default=False)


@contextmanager
def quasi_random() -> Iterator[None]:
    """Within this block, mechanisms that draw from PyTorch's global generator get even lots."""
    token = _wanted.set(True)
    try:
        yield
    finally:
        _wanted.reset(token)


def quasi_random_if_wanted(markets: int) -> AbstractContextManager[Any]:
    """To be entered around one call of a mechanism on this many `markets`."""
    return _QuasiRandom(markets) if _wanted.get() else nullcontext()


class _QuasiRandom(TorchFunctionMode):
    """Replaces uniform, normal and Bernoulli draws. Others, and any beyond STEPS, stay random."""

    def __init__(self, markets: int) -> None:
        super().__init__()
        self._markets, self._used = markets, 0

    def __torch_function__(
        self,
        func: Callable[..., Any],
        types: Any,
        args: tuple[Any, ...] = (),
        kwargs: dict[str, Any] | None = None,
    ) -> Any:
        drawn = func(*args, **(kwargs or {}))
        if func in (torch.rand, torch.rand_like):
            return self._even(drawn, lambda u: u)
        if func in (torch.randn, torch.randn_like):
            return self._even(drawn, torch.special.ndtri)
        if func in (torch.bernoulli, Tensor.bernoulli) and len(args) == 1 and not kwargs:
            return self._even(drawn, lambda u: u < args[0])
        return drawn

    def _even(self, drawn: Tensor, quantile: Callable[[Tensor], Tensor]) -> Tensor:
        """`drawn` [markets] or [markets, columns], drawn again evenly."""
        columns = drawn.shape[1] if drawn.ndim == 2 else 1
        by_market = drawn.ndim in (1, 2) and len(drawn) == self._markets
        if not by_market or self._used + columns > len(STEPS):
            return drawn
        steps = torch.tensor(STEPS[self._used : self._used + columns], dtype=torch.float64)
        self._used += columns
        rows = torch.arange(len(drawn), dtype=torch.float64)[:, None]
        u = torch.addcmul(torch.rand(columns, dtype=torch.float64), rows, steps).frac_()
        return quantile(u.clamp_(INSIDE, 1 - INSIDE).view(drawn.shape)).to(drawn.dtype)
