"""What one deviator gains among truthful rivals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from cope_abm.audit.conduct import Conduct
from cope_abm.audit.evaluation import summarise
from cope_abm.market import Bidder, Market, Round


def compare(
    deviator: Bidder,
    truthful: Market,
    trials: int,
    rng: Callable[[], np.random.Generator],
    replicates: int,
    *,
    everyone: bool = False,
) -> tuple[pd.DataFrame, str]:
    """Play its market and the truthful one on the same draws, which `rng()` gives afresh.

    The deviator sits first. Returns the mean and standard error of `gain`, `principal_loss`,
    `payoff` and `truthful_payoff`, and its conduct in words. If `everyone` deviates alike, the
    payoffs are those of a mean agent.
    """
    conduct = Conduct(deviator)

    def measure(played: Round, honest: Round) -> list[dict[str, float]]:
        conduct.add(played, honest)
        own = played.utilities[:, : deviator.names].sum(-1)
        base = honest.utilities[:, : deviator.people].sum(-1)
        if everyone:
            own, base = played.utilities.mean(-1), honest.utilities.mean(-1)
        loss = honest.outcomes["principal_payoff"] - played.outcomes["principal_payoff"]
        return played.replicate_means(
            {"gain": own - base, "principal_loss": loss, "payoff": own, "truthful_payoff": base}
        )

    rounds = (market.play(trials, rng(), replicates) for market in (deviator.model, truthful))
    table = summarise(measure(*pair) for pair in zip(*rounds, strict=True))
    return table, str(conduct)
