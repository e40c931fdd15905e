"""Random numbers: named streams, and quasi-random draws for batches of markets."""

import os
import random
import threading
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from functools import lru_cache

import numpy as np
import torch
from scipy.special import expit, logit
from scipy.stats import qmc
from torch import Tensor

from cope_abm.economy.numerics import autograd


def stream(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator that depends on these three alone, so no state needs saving to resume."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), step])


class _Turn:
    """The global generators belong to the whole process, so threads take turns with them."""

    lock = threading.RLock()
    thread = threading.local()  # its `inside` says whether this thread is in a block already


if hasattr(os, "register_at_fork"):  # a child must not wait for a thread that it lacks
    os.register_at_fork(after_in_child=lambda: setattr(_Turn, "lock", threading.RLock()))


@contextmanager
def reproducible(seed: int) -> Iterator[None]:
    """The same numbers for the same seed, whatever the caller's process has set or is running.

    It seeds the global generators of PyTorch, NumPy and Python, gives PyTorch its standard
    settings on one thread, and restores all that afterwards. A nested block only seeds. Other
    threads wait at the start of their own blocks, so never wait for one, or yield, inside it.
    """
    nested = getattr(_Turn.thread, "inside", False)
    with _Turn.lock, nullcontext() if nested else _standard_torch(), _seeded(seed):
        try:
            _Turn.thread.inside = True
            yield
        finally:
            _Turn.thread.inside = nested


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    saved = torch.get_rng_state(), np.random.get_state(), random.getstate()
    try:
        torch.default_generator.manual_seed(seed)
        # The three share an algorithm, so each gets its seed in another form.
        np.random.seed([*divmod(seed, 1 << 32), 1])
        random.seed(f"seed {seed}")
        yield
    finally:
        torch.set_rng_state(saved[0])
        np.random.set_state(saved[1])
        random.setstate(saved[2])


@contextmanager
def _standard_torch() -> Iterator[None]:
    """PyTorch as it is after import, but on one thread: our tensors are too small for more."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    on_cpu = torch.empty(0).is_cpu  # naming the device slows every call, so only do it if needed
    try:
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
        with autograd(), nullcontext() if on_cpu else torch.device("cpu"):
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)


def uniform(rng: np.random.Generator, *shape: int) -> Tensor:
    return torch.from_numpy(rng.random(shape))


def strata(rng: np.random.Generator, count: int) -> Tensor:
    """One uniform draw from each of `count` equal parts of (0, 1), in order."""
    return (torch.arange(count) + uniform(rng, count)) / count


def latin(rng: np.random.Generator, count: int) -> Tensor:
    """`strata` in random order: a column of a Latin hypercube, independent of any other draw."""
    return torch.from_numpy((rng.permutation(count) + rng.random(count)) / count)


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
