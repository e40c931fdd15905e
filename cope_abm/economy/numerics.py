"""Small bridges between SciPy's numerics and float64 tensors."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.interpolate import CubicSpline
from scipy.special import ndtri, pdtr, roots_hermitenorm
from torch import Tensor

INSIDE = 1e-12  # keeps a quantile off 0 and 1
TINY = 1e-300  # stands in for 0 in a divisor, or under a logarithm or a root


def tensor(values: Any) -> Tensor:
    if isinstance(values, Tensor):
        return values.to(torch.float64)
    return torch.from_numpy(np.array(values, dtype=np.float64))


def through_numpy(function: Callable[..., Any], *arguments: Tensor) -> Tensor:
    with np.errstate(all="ignore"):
        return tensor(function(*(argument.detach().numpy() for argument in arguments)))


@contextmanager
def autograd() -> Iterator[None]:
    """Record gradients, even where the caller has switched them off."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


def derivative(values: Tensor, variable: Tensor, *, again: bool = False) -> Tensor:
    """The elementwise derivative; zero where `values` does not depend on `variable`."""
    if not values.requires_grad:
        return torch.zeros_like(variable)
    return torch.autograd.grad(
        values.sum(), variable, create_graph=again, retain_graph=True, materialize_grads=True
    )[0]


def bisect(
    rising: Callable[[Tensor], Tensor], low: Tensor, high: Tensor, steps: int = 60
) -> Tensor:
    """Elementwise, where a rising function crosses zero; the nearer end if it does not."""
    for _ in range(steps):
        middle = (low + high) / 2
        above = rising(middle) > 0
        low, high = torch.where(above, low, middle), torch.where(above, middle, high)
    return (low + high) / 2


def spline_at(spline: CubicSpline, x: Tensor) -> Tensor:
    """A spline on evenly spaced knots, with a gradient in x. It is flat beyond the last knots."""
    first, last = spline.x[0], spline.x[-1]
    pieces, step = len(spline.x) - 1, spline.x[1] - first
    x = x.clamp(first, last) - first
    piece = (x.detach() / step).long().clamp(0, pieces - 1)
    offset = x - piece.double() * step
    value, *coefficients = (torch.from_numpy(row).take(piece) for row in spline.c)
    for coefficient in coefficients:
        value = torch.addcmul(coefficient, value, offset)
    return value


def poisson_quantile(u: np.ndarray, mean: np.ndarray) -> np.ndarray:
    """SciPy's `poisson.ppf`, many times faster: a Cornish–Fisher guess, then unit steps."""
    shape = np.broadcast_shapes(u.shape, mean.shape)
    u, mean = (np.broadcast_to(x, shape).ravel() for x in (u, mean))
    z = ndtri(u).clip(-9, 9)
    count = np.floor(mean + z * mean**0.5 + (z**2 - 1) / 6 * mean.clip(max=1) + 0.5).clip(0)
    for step in (1, -1):
        rows = np.arange(len(u))
        for _ in range(40):
            below = pdtr(count[rows] - (step < 0), mean[rows])  # NaN under a count of 0
            rows = rows[below < u[rows] if step > 0 else below >= u[rows]]
            count[rows] += step
            if len(rows) == 0:
                break
    return count.reshape(shape)


# Arrays are cached, not tensors: one made in inference mode would break later training.
_hermite_roots = cache(roots_hermitenorm)


def hermite_rule(count: int) -> tuple[Tensor, Tensor]:
    """Gauss nodes and weights for a standard normal variable."""
    nodes, weights = _hermite_roots(count)
    return tensor(nodes), tensor(weights / weights.sum())


def leading(values: Tensor, like: Tensor) -> Tensor:
    """A vector as a new first axis in front of the axes of `like`."""
    return values.view(-1, *[1] * like.ndim)


def normal_scores(count: int, shift: Tensor, like: Tensor) -> Tensor:
    """Evenly spaced scores in ±5.5 on a new first axis. A uniform `shift` makes them unbiased."""
    return even_scores((leading(torch.arange(count, dtype=torch.float64), like) + shift) / count)


def even_scores(u: Tensor) -> Tensor:
    """Scores in ±5.5, beyond which a bell curve holds one part in 25 million, for `u` in (0, 1)."""
    return 11 * u - 5.5


def score_of(u: Tensor) -> Tensor:
    """The normal score Φ⁻¹(u) of a quantile. By `erfinv`, which is faster than `ndtri`."""
    return 2**0.5 * (2 * u.clamp(INSIDE, 1 - INSIDE) - 1).erfinv()


def quantile_of(score: Tensor) -> Tensor:
    return torch.special.ndtr(score).clamp(INSIDE, 1 - INSIDE)
