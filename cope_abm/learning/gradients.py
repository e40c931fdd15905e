"""The mathematics of a step, as functions of tensors alone."""

from functools import cache

import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY

SIDES = torch.tensor([-1.0, 0.0, 1.0], dtype=torch.float64)[:, None, None]
"""The three points of a central difference, in front of the axes [situations, names]."""
TREMBLE_CAP = 3.0  # trembles: the most that a declined contract is felt to lose
TRUST_RADIUS = 1.0  # the longest Newton step: a factor e in effort, a prior deviation in the report
RIDGE = 1e-12  # keeps a local regression solvable where points coincide
FLAT = 1e-9  # a relative curvature below this is rounding error


def central_differences(values: Tensor, width: Tensor | float) -> tuple[Tensor, Tensor]:
    """g = (V₊ − V₋)/2w and H = −(V₊ − 2V₀ + V₋)/w², from payoffs [3, ...] at −w, 0 and w."""
    below, centre, above = values
    return (above - below) / (2 * width), (2 * centre - above - below) / width**2


def newton_step(
    slope: Tensor, curvature: Tensor, radius: Tensor | float, usual: float
) -> tuple[Tensor, Tensor]:
    """The uphill move g/H̃, at most `radius` long, and the curvature H̃ that it assumes.

    H̃ = max(min(|H|, cap), |g|/radius), where the cap is twice the mean of H or `usual`, whichever
    is more. A fit that weights each move by H̃ follows g itself, so noise in H brings no bias.
    """
    cap = max(usual, 2 * abs(float(curvature.mean())))
    assumed = torch.maximum(curvature.abs().clamp(FLAT, cap), slope.abs() / radius)
    return slope / assumed, assumed


def parabola_peak(values: Tensor, width: float, least: Tensor | float, most: float) -> Tensor:
    """V₀ + g·m − H·m²/2 at the Newton move m = g/H, cut to [least, most], from payoffs [3, ...]."""
    slope, curvature = central_differences(values, width)
    move = (slope / curvature.clamp(min=TINY)).clamp(max=most).clamp(min=least)
    return values[1] + slope * move - curvature.clamp(min=0) * move**2 / 2


def normalise(slope: Tensor, size: Tensor, memory: float, most: float) -> tuple[Tensor, Tensor]:
    """g/s cut to ±`most`, and the next running size s ← memory·s + (1 − memory)·|g|, as in RMSprop.

    A type that is rarely hired then learns as fast as any, in any units of money.
    """
    return (slope / (size + TINY)).clamp(-most, most), torch.lerp(slope.abs(), size, memory)


def streak(last: Tensor, slope: Tensor) -> Tensor:
    """For how many steps in a row each slope has kept its sign, with that sign."""
    sign = slope.sign()
    return torch.where(last * sign > 0, last + sign, sign)


@cache
def gaussian_kernel(count: int, span: float) -> Tensor:
    """Kᵢⱼ = exp(−(i − j)²/2·span²), for `count` points in a row."""
    rank = torch.arange(count, dtype=torch.float64) / span
    return (-((rank - rank[:, None]) ** 2) / 2).exp().clamp(min=RIDGE**3)  # subnormals are slow


def kernel_mean(values: Tensor, span: float) -> Tensor:
    """Σⱼ Kᵢⱼ·vⱼ / Σⱼ Kᵢⱼ for `values` [count, ·]. Of a gradient, that is a Sobolev gradient."""
    kernel = gaussian_kernel(len(values), span)
    return kernel @ values / kernel.sum(1, keepdim=True)


def local_regression(x: Tensor, y: Tensor, weights: Tensor, span: float) -> Tensor:
    """LOESS on the last axis: at each xᵢ, the parabola that minimises Σⱼ Kᵢⱼ·wⱼ·(yⱼ − p(xⱼ))²."""
    kernel = gaussian_kernel(x.shape[-1], span) * weights[..., None, :]
    distance = x[..., None, :] - x[..., None]
    basis = torch.stack([torch.ones_like(distance), distance, distance**2], -2)
    weighted = basis * kernel[..., None, :]
    ridge = RIDGE * torch.eye(3, dtype=torch.float64)
    moments = weighted @ y[..., None, :, None]
    return torch.linalg.solve(weighted @ basis.mT + ridge, moments)[..., 0, 0]


def systematic_sample(weights: Tensor, count: int, u: Tensor) -> tuple[Tensor, Tensor]:
    """`count` indices [rows, count] drawn evenly from each row of `weights` [rows, markets].

    With the weight [rows] that each stands for, Σ weight·f(index) is unbiased for Σ weights·f,
    if `u` [rows, 1] is uniform.
    """
    cumulative = weights.cumsum(-1)
    each = cumulative[:, -1:] / count
    levels = (torch.arange(count) + u) * each
    chosen = torch.searchsorted(cumulative, levels, right=True)
    return chosen.clamp(max=weights.shape[-1] - 1), each[:, 0]


def trembling_hand(surplus: Tensor, turnover: Tensor, tremble: float) -> Tensor:
    """What the choice between accepting for `surplus` and declining for 0 is felt to be worth.

    That is the surplus v if it is positive, and else t·asinh(v/t) with t = tremble·turnover: a
    slight loss is felt in full and a large one hardly more, as if it were accepted by mistake.
    """
    felt = tremble * turnover
    slip = felt * (surplus / (felt + TINY)).asinh().clamp(min=-TREMBLE_CAP)
    return torch.where(surplus > 0, surplus, slip)
