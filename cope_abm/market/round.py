"""What happened in a batch of markets."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.market.game import Game
from cope_abm.mechanisms import Contracts, Mechanism


@dataclass(frozen=True)
class Round:
    """Tensors [markets, bidders], except for `truth` and `prediction` [markets]."""

    game: Game
    replicates: list[int]  # the sizes of the independent quasi-random samples among its rows
    order: Tensor | None
    types: Tensor
    bids: Tensor
    contracts: Contracts
    accepted: Tensor
    efforts: Tensor
    costs: Tensor
    observations: Tensor
    reports: Tensor
    truth: Tensor
    prediction: Tensor
    payments: Tensor
    utilities: Tensor

    @cached_property
    def estimates(self) -> Tensor:
        """What honest reports would have been."""
        return self.game.economy.signal.estimate(self.efforts, self.observations)

    @cached_property
    def outcomes(self) -> dict[str, Tensor]:
        """The principal's and the network's results [markets]."""
        error = self.game.economy.signal.loss(self.truth, self.prediction)
        return self._outcomes(error, self.payments)

    def expected_outcomes(self) -> dict[str, Tensor]:
        """The same for honest reports, with the noise integrated out where a closed form holds."""
        mechanism, signal = self.game.mechanism, self.game.economy.signal
        error, payments = self.outcomes["prediction_error"], self.payments
        if type(mechanism).predict is Mechanism.predict and mechanism.economy.signal is signal:
            assumed = mechanism.assumed_efforts(self.contracts, self.accepted)
            risk = signal.combined_risk(assumed, self.efforts)
            error = error if risk is None else risk
        if self.game.pays_by_score:
            _, fee, penalty, bonus = self.contracts
            payments = (fee + bonus - penalty * signal.risk(self.efforts)) * self.accepted
        return self._outcomes(error, payments)

    def replicate_means(self, values: dict[str, Tensor]) -> list[dict[str, float]]:
        """The means of `values` [markets] in each replicate."""
        table = torch.stack(list(values.values()))
        parts = table.split(self.replicates, 1)
        return [dict(zip(values, part.mean(1).tolist(), strict=True)) for part in parts]

    def _outcomes(self, error: Tensor, payments: Tensor) -> dict[str, Tensor]:
        return {
            "principal_payoff": -error - payments.sum(-1),
            "network_profit": -error - self.costs.sum(-1),
            "prediction_error": error,
            "payments": payments.sum(-1),
        }

    def frame(self, first_market: int = 0) -> pd.DataFrame:
        """A row a bidder. A bid, observation or report that does not exist is NaN."""
        markets, bidders = self.types.shape
        market, agent = np.indices((markets, bidders)).reshape(2, -1)
        columns = {
            "type": self.types,
            "bid": self.bids if self.game.mechanism.takes_bids else self.bids * torch.nan,
            "requested_effort": self.contracts.effort,
            "accepted": self.accepted.long(),
            "effort": self.efforts,
            "observation": self.observations.where(self.efforts > 0, torch.nan),
            "report": self.reports.where(self.accepted, torch.nan),
            "truth": self.truth[:, None].expand(markets, bidders),
            "prediction": self.prediction[:, None].expand(markets, bidders),
            "payment": self.payments,
        }
        flat = {name: values.flatten().numpy() for name, values in columns.items()}
        return pd.DataFrame({"market": market + first_market, "agent": agent, **flat})
