"""Mean outcomes of a market, with standard errors."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.audit.summary import Measured
from cope_abm.market import Market, Round
from cope_abm.market.evaluators import evaluators_for
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.evaluators.closed_forms import ClosedForm
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Mechanism
from cope_abm.mechanisms.cope import centralized_efforts
from cope_abm.output import study_figures
from cope_abm.output.description import Description, Numbers, Picture, Prose
from cope_abm.output.meanings import OUTCOMES, STANDARD_ERRORS, opt_out_row
from cope_abm.output.numerals import cell, with_error
from cope_abm.output.page import Described

REPLICATES = 16


@dataclass(frozen=True, kw_only=True)
class Outcomes:
    """The means over many markets, as JSON holds them. output/meanings.py explains each."""

    principal_payoff: Measured
    network_profit: Measured
    prediction_error: Measured
    payments: Measured
    participation: Measured
    centralized_network_profit: float | None = None  # if the benchmark was asked for
    standard_errors: dict[str, Measured]
    opt_out_payoff: float
    trials: int

    def row(self) -> dict[str, float]:
        """Each mean and its standard error, as columns of a table."""
        columns: dict[str, float] = {}
        for name, error in self.standard_errors.items():
            columns |= {name: getattr(self, name), f"{name}_se": error}
        return columns

    def numbers(self, title: str = "") -> Numbers:
        rows = [
            (OUTCOMES[name][0], with_error(getattr(self, name), error), OUTCOMES[name][1])
            for name, error in self.standard_errors.items()
        ]
        return Numbers(title, [*rows, opt_out_row(self.opt_out_payoff)], STANDARD_ERRORS)


@dataclass(frozen=True)
class Evaluation(Described):
    """The mean outcomes of many markets."""

    table: pd.DataFrame
    """A row for each quantity, with its `mean` and standard error `se`."""
    trials: int
    opt_out_payoff: float
    """What the principal gets from its prior alone."""
    warnings: tuple[str, ...] = ()
    """What to know before trusting the result, as sentences."""
    assumes: str | None = None
    """What was taken for granted about the agents' play, in words."""

    def __getitem__(self, quantity: str) -> float:
        """One mean, such as `result["payments"]`."""
        return float(self.table.at[quantity, "mean"])

    @property
    def outcomes(self) -> Outcomes:
        return Outcomes(
            **self.table["mean"].to_dict(),
            standard_errors=self.table["se"].to_dict(),
            opt_out_payoff=self.opt_out_payoff,
            trials=self.trials,
        )

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        measured = {key: value for key, value in vars(self.outcomes).items() if value is not None}
        return measured | {"assumes": self.assumes, "warnings": list(self.warnings)}

    def _describe(self) -> Description:
        payoff = with_error(*self.table.loc["principal_payoff"])
        verdict = (
            f"Over {self.trials:,} markets the principal's payoff is {payoff}, against "
            f"{cell(self.opt_out_payoff)} if it opts out."
        )
        figure = partial(study_figures.outcomes, self.table, self.opt_out_payoff)
        blocks = self.outcomes.numbers(), Prose("", [self.assumes]), Picture("outcomes", figure)
        return Description("Evaluation", verdict, blocks, warnings=self.warnings)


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
    # One seat of each person: false names do not add to the people whom a planner could ask.
    people = market.crowd.owners.diff(prepend=torch.tensor([-1])) > 0

    def measure(played: Round) -> list[dict[str, float]]:
        found = expected_outcomes(played) if played.honest else dict(played.outcomes)
        found["participation"] = played.accepted.double().mean(-1)
        if benchmark and economy.signal.efforts_add:
            types = played.types[:, people]
            efforts = centralized_efforts(economy, types)
            cost = economy.cost(efforts, types).sum(-1)
            loss = economy.signal.risk(efforts.sum(-1))
            found["centralized_network_profit"] = -economy.value * loss - cost
        advance(len(played.truth))
        # Plain floats: small arrays kept from each round would pin gigabytes of freed memory.
        rows = played.draws.means(torch.stack(list(found.values()), 1)).tolist()
        return [dict(zip(found, row, strict=True)) for row in rows]

    rounds = market.play(trials, rng, REPLICATES)
    means = pd.DataFrame([row for rows in map(measure, rounds) for row in rows])
    table = pd.DataFrame({"mean": means.mean(), "se": means.sem()})
    return Evaluation(table, trials, -economy.value * economy.signal.prior_risk)


def expected_outcomes(played: Round) -> dict[str, Tensor]:
    """The outcomes of honest reports, with the noise integrated out where a closed form holds."""
    game, accepted, payments = played.game, played.accepted, played.payments
    mechanism = game.mechanism
    signal = game.economy.signal
    error = played.outcomes["prediction_error"]
    if inherits(mechanism, "predict", Mechanism) and mechanism.economy.signal is signal:
        assumed = mechanism.assumed_efforts(played.contracts, accepted)
        risk = signal.combined_risk(assumed, played.batch.efforts)
        error = error if risk is None else risk.mean(0)
    if isinstance(formula := evaluators_for(game)[0], ClosedForm) and accepted.any():
        efforts, seen, reports = (values[accepted] for values in played.work)
        mean = formula.mean_payment(played.contracts[accepted], Observed(efforts, seen), reports)
        payments = payments.masked_scatter(accepted, mean)
    return played.outcomes_with(error, payments)
