"""The one place that seeds random generators. Each is put back as it was found.

cope-abm's own samples come from explicit generators, which `stream` makes. Users' code may also
draw from the global generators of PyTorch, NumPy and Python. Those are seeded for the length of a
`with` block, so that a result can be repeated.
"""

import hashlib
import pickle
import random
import threading
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import numpy as np
import torch

# The two modules have the methods of their global generators.
GLOBAL: tuple[Any, ...] = (torch.default_generator, np.random, random)
SEEDS = 1 << 31  # a mechanism's seeds lie below this, so that any generator takes them
_turn = threading.RLock()  # the global generators belong to the whole process


def stream(seed: int, purpose: str, step: int = 0) -> np.random.Generator:
    """A generator that depends on these three alone, so no state needs saving to resume."""
    return np.random.default_rng([seed, zlib.crc32(purpose.encode()), step])


@contextmanager
def reproducible(seed: int) -> Iterator[None]:
    """The same numbers for the same seed, whatever the caller's process has set or is running.

    It seeds the global generators, and gives PyTorch its standard settings on one thread. Other
    threads wait at the start of their own blocks, so never wait for one, or yield, inside it.
    """
    seeds = [seed ^ number for number in range(len(GLOBAL))]  # since they share an algorithm
    with _turn, _standard_torch(), seeded(GLOBAL, seeds):
        yield


@contextmanager
def seeded(generators: Sequence[Any], seeds: Sequence[int]) -> Iterator[None]:
    """Give each generator its seed within the block, and its former state afterwards."""
    states = [_state(generator) for generator in generators]
    try:
        for generator, seed in zip(generators, seeds, strict=True):
            reseed(generator, seed)
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


def is_generator(value: object) -> bool:
    """Whether it is a generator that can be seeded, which the operating system's cannot."""
    kinds = (torch.Generator, np.random.Generator, np.random.RandomState, random.Random)
    return issubclass(type(value), kinds) and not isinstance(value, random.SystemRandom)


def digest(generator: Any) -> int:
    """A number that follows from the generator's state, and so changes with every draw."""
    state = _state(generator)
    content = state.numpy().tobytes() if isinstance(state, torch.Tensor) else pickle.dumps(state)
    return int.from_bytes(hashlib.sha256(content).digest()[:7])


def reseed(generator: Any, seed: int) -> None:
    """Start `generator` anew from `seed`. Only `seeded` undoes that."""
    if isinstance(generator, torch.Generator):
        generator.manual_seed(seed)
    elif isinstance(generator, np.random.Generator):
        generator.bit_generator.state = type(generator.bit_generator)(seed).state
    else:
        generator.seed(seed % (1 << 32))  # NumPy's older generators take no larger seed


def _state(generator: Any) -> Any:
    if isinstance(generator, np.random.Generator):
        return generator.bit_generator.state
    return generator.getstate() if hasattr(generator, "getstate") else generator.get_state()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, np.random.Generator):
        generator.bit_generator.state = state
    elif hasattr(generator, "setstate"):
        generator.setstate(state)
    else:
        generator.set_state(state)


@contextmanager
def _standard_torch() -> Iterator[None]:
    """PyTorch as it is after import, but on one thread: our tensors are too small for more."""
    threads, dtype = torch.get_num_threads(), torch.get_default_dtype()
    on_cpu = torch.empty(0).is_cpu  # naming the device slows every call, so only do it if needed
    try:
        torch.set_num_threads(1)
        torch.set_default_dtype(torch.float32)
        with (
            torch.inference_mode(False),
            torch.enable_grad(),
            nullcontext() if on_cpu else torch.device("cpu"),
        ):
            yield
    finally:
        torch.set_default_dtype(dtype)
        torch.set_num_threads(threads)
