"""Mean outcomes of a market, with standard errors."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cope_abm.economy.numerics import tensor
from cope_abm.market import Market, Round
from cope_abm.mechanisms.cope import centralized_efforts

REPLICATES = 16


@dataclass(frozen=True)
class Evaluation:
    """`table` has a row a quantity, with its `mean` and standard error `se`."""

    table: pd.DataFrame
    trials: int
    opt_out_payoff: float
    warnings: tuple[str, ...] = field(default=())
    assumes: str | None = None
    """What was taken for granted about the agents' play, in words."""

    def __getitem__(self, quantity: str) -> float:
        return float(self.table.at[quantity, "mean"])

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.table["mean"].to_dict(),
            "standard_errors": self.table["se"].to_dict(),
            "opt_out_payoff": self.opt_out_payoff,
            "trials": self.trials,
            "assumes": self.assumes,
            "warnings": list(self.warnings),
        }


def evaluate_market(
    market: Market,
    trials: int,
    rng: np.random.Generator,
    *,
    benchmark: bool = True,
    advance: Callable[[int], None] = lambda markets: None,
) -> Evaluation:
    """Play `trials` markets. Standard errors come from independent quasi-random replicates."""
    economy = market.game.economy
    honest = all(leader.reports_honestly for leader in market.leaders)

    def measure(played: Round) -> list[dict[str, float]]:
        found = played.expected_outcomes() if honest else dict(played.outcomes)
        found["participation"] = played.accepted.double().mean(-1)
        if benchmark:
            types = played.types[:, [a.seat + i for a in market.bidders for i in range(a.people)]]
            efforts = centralized_efforts(economy, types)
            cost = economy.cost(efforts, types).sum(-1)
            loss = economy.signal.risk(efforts.sum(-1))
            found["centralized_network_profit"] = -economy.value * loss - cost
        advance(len(played.truth))
        return played.replicate_means(found)

    table = summarise(map(measure, market.play(trials, rng, REPLICATES)))
    return Evaluation(table, trials, -economy.value * float(economy.signal.risk(tensor(0.0))))


def summarise(rounds: Iterable[list[dict[str, float]]]) -> pd.DataFrame:
    """The mean of each quantity, and its standard error between replicates."""
    means = pd.DataFrame([replicate for played in rounds for replicate in played])
    return pd.DataFrame({"mean": means.mean(), "se": means.sem()})
