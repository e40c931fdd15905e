"""What a trained policy gains over truthful play."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from cope_abm.errors import require
from cope_abm.experiments.deviators.gain import REPLICATES, played_gain
from cope_abm.market import Bidder
from cope_abm.market.strategy import Truthful
from cope_abm.rl.episodes import Remote, checked_actions
from cope_abm.runtime.generators import stream

BatchPolicy = Callable[[np.ndarray], Any]
"""Observations [n, 13] -> actions [n, 4]."""


class _Trained(Remote):
    def __init__(self, seat: Bidder, policy: BatchPolicy) -> None:
        super().__init__(seat)
        self.policy = policy

    def act(self, step: int, known: dict[str, Tensor]) -> Tensor:
        observations = self.encoding.observations(min(step, 2), known)
        return checked_actions(self.policy(observations), len(observations))


def measure_gain(seat: Bidder, policy: BatchPolicy, markets: int, seed: int) -> pd.Series:
    """Play `policy` and truthful play in the same fresh markets, and compare them in money."""
    require(markets >= REPLICATES, f"markets must be at least {REPLICATES}, not {markets}")
    require(seed >= 0, f"seed must be at least 0, not {seed}")
    trained, truthful = _Trained(seat, policy), Truthful(seat.game, seat.role)
    crowds = seat.rivals.behind(trained), seat.rivals.behind(truthful)
    found = played_gain(seat.game, crowds, 1, markets, stream(seed, "gain of a policy"))
    mean, margin = found.mean[0], found.margin(tests=2)[0]
    figures = {
        "gain": mean,
        "gain_se": found.se[0],
        "gain_low": mean - margin,
        "gain_high": mean + margin,
        "payoff": found.payoffs[:, 0].mean(),
        "truthful_payoff": found.baseline[:, 0].mean(),
    }
    return pd.Series({name: float(value) for name, value in figures.items()})
