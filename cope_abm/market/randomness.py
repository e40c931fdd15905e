"""A mechanism's randomness, and common random numbers for it.

Two plays are compared on the same random numbers, so every call of a mechanism gets a seed. Calls
with one seed and inputs of one shape see the same numbers, market by market. They come from
`Mechanism.draw_uniform`, or less evenly spread from a global generator.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import torch

from cope_abm.market.checked_mechanism import CheckedMechanism
from cope_abm.market.quasi_random import CallDraws
from cope_abm.market.trial_markets import TrialMarkets
from cope_abm.mechanisms.base import drawing_from
from cope_abm.runtime.generators import GLOBAL, SEEDS, digest, reproducible


def draw_seed() -> int:
    """A seed for a call, from PyTorch's global generator, which `reproducible` has seeded."""
    return int(torch.randint(SEEDS, ()))


@dataclass(frozen=True)
class Randomness:
    """Those of `contracts`, `predict` and `payments` that were seen to draw on trial markets."""

    methods: frozenset[str]

    @contextmanager
    def fixed(self, method: str, seed: int | None, markets: int) -> Iterator[None]:
        """To be entered around one call of `method`. A `seed` of None stands for a new one.

        Any other method may still use `draw_uniform`, in a branch that no trial market reached.
        """
        own_seed = cache(lambda: draw_seed() if seed is None else seed % SEEDS)
        draws = cache(lambda: CallDraws(own_seed(), markets))
        seeding = reproducible(own_seed()) if method in self.methods else nullcontext()
        with seeding, drawing_from(lambda like: draws().uniform(like)):
            yield


def observe_randomness(mechanism: CheckedMechanism, trial: TrialMarkets) -> Randomness:
    """Call each method on the `trial`, and watch whether a generator moves."""
    methods = set()

    def watched(method: str, call: Callable[..., Any], *arguments: Any) -> Any:
        draws = CallDraws(0, len(trial.bids))
        with reproducible(0), drawing_from(draws.uniform):
            before, result = list(map(digest, GLOBAL)), call(*arguments)
            if draws.was_used or before != list(map(digest, GLOBAL)):
                methods.add(method)
        return result

    contracts = watched("contracts", mechanism.contracts, trial.bids)
    deal = contracts, contracts.hired
    watched("predict", mechanism.predict, *deal, trial.reports[..., 0])
    watched("payments", mechanism.batch_payments, *deal, trial.reports, trial.truth, trial.verified)
    return Randomness(frozenset(methods))
