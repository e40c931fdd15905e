"""A mechanism's own random numbers, as a part of each market's draws.

Every market has a lot number n, and the j-th uniform number that the mechanism draws in it is

    u = frac(n·αⱼ),

for irrational steps αⱼ. So a market keeps its numbers in whatever row and call it is played, and
two plays that are compared in it differ only where their decisions matter. The first n of a sample
is random, which makes each u uniform. The others count up from it, which spreads each u evenly over
the markets (a Kronecker sequence) and takes most of its noise out of a mean.
"""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.errors import InputError
from cope_abm.runtime.generators import SEEDS

METHODS = ("contracts", "payments", "predict")  # each has steps of its own
WHOLE = 1 << 64  # the arithmetic is in whole numbers, with this one standing for 1
PRIMES = [n for n in range(2, 174) if all(n % k for k in range(2, n))][:39]
STEPS = np.array([math.isqrt(p * WHOLE**2) % WHOLE | 1 for p in PRIMES], np.uint64)  # √p
INSIDE = 1e-7  # keeps a number off 0 and 1, also in single precision


@dataclass(frozen=True)
class Lots:
    """The lot `numbers` of some markets. The `seed` is for a rule that uses a global generator."""

    seed: int
    numbers: Tensor

    @classmethod
    def draw(cls, markets: int, rng: np.random.Generator) -> Self:
        first = int(rng.integers(-WHOLE // 2, WHOLE // 2))
        return cls(int(rng.integers(SEEDS)), first + torch.arange(markets))

    def __getitem__(self, rows: Any) -> "Lots":
        return Lots(self.seed, self.numbers[rows])

    def times(self, count: int) -> "Lots":
        """[count, markets]: so many successive numbers in place of each."""
        return Lots(self.seed, self.numbers * count + torch.arange(count)[:, None])

    def rows(self, *shape: int) -> "Lots":
        """Broadcast to `shape`, and laid out as one row for each entry."""
        return Lots(self.seed, self.numbers.expand(shape).flatten())


Seed = Lots | int | None
"""What fixes a call's numbers. A plain seed gives them row by row. None stands for a new one."""


class CallDraws:
    """What `Mechanism.draw_uniform` returns within one call of `method`, on so many `markets`."""

    def __init__(self, method: str, seed: Seed, markets: int) -> None:
        self.method, self.markets, self._given = METHODS.index(method), markets, seed
        self.drawn = 0  # numbers in each market so far
        self._rng: np.random.Generator | None = None

    @property
    def seed(self) -> int:
        """For the global generators. A new one comes from PyTorch's, which a market has seeded."""
        if self._given is None:
            self._given = int(torch.randint(SEEDS, ()))
        if isinstance(self._given, Lots):
            return (len(METHODS) * self._given.seed + self.method) % SEEDS
        return self._given % SEEDS

    def __call__(self, like: Tensor) -> Tensor:
        if not isinstance(like, Tensor) or like.shape[:1] != (self.markets,):
            raise InputError(
                "draw_uniform takes a tensor with a row for each market, such as `bids` for one "
                "number a bidder, or `bids[:, :1]` for one a market"
            )
        columns = self.drawn + np.arange(math.prod(like.shape[1:]))
        self.drawn += len(columns)
        if isinstance(self._given, Lots):
            u = _uniform(self._given.numbers.numpy(), len(METHODS) * columns + self.method)
        else:
            self._rng = self._rng or np.random.default_rng(self.seed)
            u = self._rng.random(like.shape)
        return torch.from_numpy(u).view(like.shape).clamp_(INSIDE, 1 - INSIDE)


def _uniform(numbers: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """u [markets, columns]. Past the last step, SplitMix64's hash gives plain random numbers."""
    bits = numbers.astype(np.uint64)[:, None] * STEPS[columns % len(STEPS)]
    if (beyond := columns >= len(STEPS)).any():
        mixed = bits[:, beyond] + columns[beyond].astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
        for shift, factor in [(30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)]:
            mixed = (mixed ^ (mixed >> np.uint64(shift))) * np.uint64(factor)
        bits[:, beyond] = mixed
    return bits / float(WHOLE)
