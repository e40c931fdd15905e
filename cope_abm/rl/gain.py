"""What a trained policy gains over truthful play."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from cope_abm.economy.significance import critical_t
from cope_abm.errors import require
from cope_abm.experiments.deviators.attack import REPLICATES
from cope_abm.market.model import BATCH
from cope_abm.rl.episodes import Episodes
from cope_abm.runtime.generators import stream

BatchPolicy = Callable[[np.ndarray], Any]
"""Observations [n, 13] -> actions [n, 4]."""


def measure_gain(episodes: Episodes, policy: BatchPolicy, markets: int, seed: int) -> pd.Series:
    """Play `policy` and truthful play in the same fresh markets, and compare them in money.

    The standard error comes from independent replicates, and the interval from Student's t.
    """
    require(markets >= REPLICATES, f"markets must be at least {REPLICATES}, not {markets}")
    require(seed >= 0, f"seed must be at least 0, not {seed}")
    agent, rng = episodes.agent, stream(seed, "gain of a policy")
    reports = markets * agent.game.economy.agents * agent.game.questions
    replicates = max(REPLICATES, -(-reports // BATCH))

    def money() -> float:
        played = episodes.market.round
        profits = (played.payments - played.costs)[:, agent.seat]
        return float(agent.payoff.sure_by_type(profits, played.types[:, agent.seat]).mean())

    payoffs = np.empty((replicates, 2))
    for row in payoffs:
        observations = episodes.begin(markets // replicates, rng)
        while not episodes.over:
            observations, _ = episodes.act(policy(observations))
        row[0] = money()
        episodes.play_truthfully()
        row[1] = money()
    gains = pd.Series(payoffs[:, 0] - payoffs[:, 1])
    margin = critical_t(replicates, tests=2) * gains.sem()
    return pd.Series(
        {
            "gain": gains.mean(),
            "gain_se": gains.sem(),
            "gain_low": gains.mean() - margin,
            "gain_high": gains.mean() + margin,
            "payoff": payoffs[:, 0].mean(),
            "truthful_payoff": payoffs[:, 1].mean(),
        }
    )
