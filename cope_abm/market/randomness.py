"""Mechanisms that draw lots: making two calls see the same random numbers."""

import random
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

GENERATORS = (np.random.Generator, np.random.RandomState, torch.Generator, random.Random)
SEEDS = 1 << 31  # NumPy's global generator takes no larger seed
REPEATS = 8  # of a call, to tell a method whose lots no seed can fix


def draw_seed() -> int:
    """A seed for lots, from PyTorch's global generator."""
    return int(torch.randint(SEEDS, ()))


class Randomness:
    """Every generator that a mechanism can be seen to use.

    Those are the global ones of PyTorch, NumPy and Python, and any that the mechanism, its classes
    or their modules hold.
    """

    def __init__(self, mechanism: object) -> None:
        classes = type(mechanism).__mro__
        modules = [sys.modules[c.__module__] for c in classes if c.__module__ in sys.modules]
        held = [value for home in (mechanism, *classes, *modules) for value in vars(home).values()]
        self._own = list({id(g): g for g in held if isinstance(g, GENERATORS)}.values())

    @contextmanager
    def fixed(self, seed: int | None) -> Iterator[None]:
        """Seed them all, and restore the global ones after. None takes a seed from PyTorch."""
        seed = draw_seed() if seed is None else seed % SEEDS
        saved = torch.get_rng_state(), np.random.get_state(), random.getstate()
        torch.default_generator.manual_seed(seed)
        np.random.seed(seed ^ 1)  # the three share an algorithm, so each needs a seed of its own
        random.seed(seed ^ 2)
        for number, generator in enumerate(self._own):
            _reseed(generator, seed ^ (3 + number))
        try:
            yield
        finally:
            torch.set_rng_state(saved[0])
            np.random.set_state(saved[1])
            random.setstate(saved[2])

    def are_drawn_by(self, method: Callable[[], Tensor]) -> bool:
        """Whether `method` uses a global generator, or its result changes with the seed."""
        with self.fixed(0):
            untouched = _next_numbers()
        with self.fixed(0):
            first, after = method(), _next_numbers()
        with self.fixed(1):
            return after != untouched or not first.equal(method())

    def escape_in(self, method: Callable[[], Tensor]) -> bool:
        """Whether the result of `method` varies although every known generator is seeded."""
        results = []
        for _ in range(REPEATS):
            with self.fixed(0):
                results.append(method())
        return not all(result.equal(results[0]) for result in results)


def _next_numbers() -> tuple[float, float, float]:
    return float(torch.rand(())), np.random.random(), random.random()


def _reseed(generator: Any, seed: int) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    elif isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    else:
        generator.seed(seed)
