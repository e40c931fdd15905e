"""A mechanism's randomness, and common random numbers for it.

Two plays are compared on the same random numbers, so every call of a method that draws gets a
seed. Calls with one seed and inputs of one shape see the same numbers, market by market.

A mechanism draws with `Mechanism.draw_uniform`. One that was written for release 0.2.0 may draw
from a global generator instead, or from one that it or its module keeps. Those are seeded for the
call, and then put back as they were.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, replace
from functools import cache

import torch
from torch import Tensor

from cope_abm.market.checked_mechanism import CheckedMechanism
from cope_abm.market.quasi_random import CallDraws, SpreadTorchDraws
from cope_abm.market.trial_markets import TrialMarkets
from cope_abm.mechanisms.base import drawing_from
from cope_abm.runtime.generators import GLOBAL, SEEDS, digest, reproducible, restored
from cope_abm.runtime.kept_generators import Variable, generators_in, variables_of

REPEATS = 8  # of a call, to tell a method whose draws no seed can fix


def draw_seed() -> int:
    """A seed for a call, from PyTorch's global generator, which `reproducible` has seeded."""
    return int(torch.randint(SEEDS, ()))


@dataclass(frozen=True)
class Randomness:
    """What a mechanism was seen to draw on trial markets."""

    methods: frozenset[str]
    """Those of `contracts`, `predict` and `payments` that draw."""
    kept: list[Variable]
    """Where it keeps the generators that it drew from. No other of the user's is ever seeded."""
    uses_torch: bool
    """Whether it drew from a generator of PyTorch."""
    escapes_seeding: bool = False
    """Whether a result varies although every known generator is seeded."""

    @contextmanager
    def fixed(self, method: str, seed: int | None, markets: int) -> Iterator[None]:
        """To be entered around one call of `method`. A `seed` of None stands for a new one."""
        if method not in self.methods:
            # It may still draw, in a branch that the trial markets did not reach.
            late = cache(lambda: CallDraws(draw_seed() if seed is None else seed % SEEDS, markets))
            with drawing_from(lambda like: late().uniform(like)):
                yield
            return
        seed = draw_seed() if seed is None else seed % SEEDS
        draws = CallDraws(seed, markets)
        with (
            reproducible(seed, generators_in(self.kept)),
            drawing_from(draws.uniform),
            SpreadTorchDraws(draws) if self.uses_torch else nullcontext(),
        ):
            yield


def observe_randomness(mechanism: CheckedMechanism, trial: TrialMarkets) -> Randomness:
    """Call each method on the `trial`, and watch which generators move."""
    variables, markets = variables_of(mechanism.mechanism), len(trial.bids)
    kept = generators_in(variables)
    watched, methods = [*GLOBAL, *kept], set()
    with reproducible(0), restored(kept):
        start = [digest(generator) for generator in watched]
        calls = _trial_calls(mechanism, trial)
        for method, result in calls.items():
            before, draws = [digest(generator) for generator in watched], CallDraws(0, markets)
            with drawing_from(draws.uniform):
                varies = not result().equal(result())
            if varies or draws.was_used or before != [digest(one) for one in watched]:
                methods.add(method)
        used = [one for one, old in zip(watched, start, strict=True) if digest(one) != old]
    found = Randomness(
        methods=frozenset(methods),
        kept=[one for one in variables if one.namespace[one.name] in used],
        uses_torch=any(isinstance(generator, torch.Generator) for generator in used),
    )

    def repeats(method: str) -> bool:
        results = []
        for _ in range(REPEATS):
            with found.fixed(method, 0, markets):
                results.append(calls[method]())
        return all(result.equal(results[0]) for result in results)

    return replace(found, escapes_seeding=not all(map(repeats, methods)))


def _trial_calls(
    mechanism: CheckedMechanism, trial: TrialMarkets
) -> dict[str, Callable[[], Tensor]]:
    with drawing_from(CallDraws(0, len(trial.bids)).uniform):
        contracts = mechanism.contracts(trial.bids)
    hired, batch = contracts.hired, (trial.reports, trial.truth, trial.verified)
    return {
        "contracts": lambda: torch.stack(list(mechanism.contracts(trial.bids))),
        "predict": lambda: mechanism.predict(contracts, hired, trial.reports[..., 0]),
        "payments": lambda: mechanism.batch_payments(contracts, hired, *batch).where(hired, 0.0),
    }
