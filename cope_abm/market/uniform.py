"""Uniform numbers for batches of markets: plain, stratified and quasi-random."""

from functools import lru_cache

import numpy as np
import torch
from scipy.special import expit, logit
from scipy.stats import qmc
from torch import Tensor


def uniform(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.random(shape))


def strata(rng: np.random.Generator, count: int) -> Tensor:
    """One uniform draw from each of `count` equal parts of (0, 1), in order."""
    return (torch.arange(count) + uniform(rng, count)) / count


def latin(rng: np.random.Generator, count: int) -> Tensor:
    """`strata` in random order: a column of a Latin hypercube, independent of any other draw."""
    return torch.from_numpy((rng.permutation(count) + rng.random(count)) / count)


def shuffled_columns(rng: np.random.Generator, rows: int, columns: int) -> Tensor:
    """[rows, columns]: in each row, the numbers of the columns in random order."""
    return torch.from_numpy(rng.permuted(np.indices((rows, columns))[1], axis=1))


def sobol(rng: np.random.Generator, count: int, dimensions: int) -> Tensor:
    """Sobol points [count, dimensions] under a random digital shift.

    Each point is uniform and each call independent, so calls are replicates for an error bar.
    """
    if dimensions == 0:
        return torch.empty(count, 0, dtype=torch.float64)
    base = _sobol_bits(max(count - 1, 1).bit_length(), dimensions)[:, :count]
    shifted = base ^ rng.integers(1 << 52, size=(dimensions, 1))
    return torch.from_numpy((shifted + 0.5) / (1 << 52)).T


@lru_cache(maxsize=6)
def _sobol_bits(log_count: int, dimensions: int) -> np.ndarray:
    points = qmc.Sobol(dimensions, rng=0).random_base2(log_count)
    return np.ascontiguousarray(points.T * (1 << 52)).astype(np.int64)


def spread(u: Tensor, least: float, most: float) -> Tensor:
    """Maps [0, 1] to [least, most]: half evenly, half evenly in log-odds, to reach the tails."""
    return torch.from_numpy(np.interp(u.numpy(), *_spread_table(least, most)))


@lru_cache(maxsize=32)
def _spread_table(least: float, most: float) -> tuple[np.ndarray, np.ndarray]:
    share = np.linspace(0, 1, 2049)
    values = expit(logit(least) + share * (logit(most) - logit(least)))
    return (share + (values - least) / (most - least)) / 2, values
