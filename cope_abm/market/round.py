"""What happened in one round of parallel markets."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.market.draws import Draws
from cope_abm.market.game import Game
from cope_abm.market.strategy import View
from cope_abm.mechanisms import Contracts


@dataclass(frozen=True)
class Batch:
    """What differs between the questions, which are on the first axis."""

    efforts: Tensor
    """[questions, markets, bidders]."""
    observations: Tensor
    """[questions, markets, bidders]."""
    reports: Tensor
    """[questions, markets, bidders]."""
    truth: Tensor
    """[questions, markets]."""
    verified: Tensor
    """Whether each truth came out. The principal's loss counts either way."""
    prediction: Tensor
    """[questions, markets]."""


@dataclass(frozen=True)
class Round:
    """What happened in one step, in tensors [markets, bidders].

    `truth`, `verified` and `prediction` are [markets]. Those three, `observations` and `reports`
    are the first question's. Efforts and money are means over the questions. A payment is negative
    where the agent pays: a fine, or the fee for declining.
    """

    game: Game
    draws: Draws
    types: Tensor
    bids: Tensor
    contracts: Contracts
    accepted: Tensor
    efforts: Tensor
    costs: Tensor
    batch: Batch
    """All questions."""
    payments: Tensor
    utilities: Tensor
    honest: bool  # whether every report is known to be the honest one

    @property
    def observations(self) -> Tensor:
        return self.batch.observations[0]

    @property
    def reports(self) -> Tensor:
        return self.batch.reports[0]

    @property
    def truth(self) -> Tensor:
        return self.batch.truth[0]

    @property
    def verified(self) -> Tensor:
        return self.batch.verified[0]

    @property
    def prediction(self) -> Tensor:
        return self.batch.prediction[0]

    @property
    def view(self) -> View:
        return View(self.types, self.bids, self.contracts)

    @property
    def order(self) -> Tensor:
        """In which the mechanism saw the bidders."""
        return self.draws.order(self.types.shape[1])

    @property
    def work(self) -> Sequence[Tensor]:
        """The efforts, observations and reports [markets, bidders, questions]."""
        batch = self.batch
        return [x.movedim(0, -1) for x in (batch.efforts, batch.observations, batch.reports)]

    @cached_property
    def estimates(self) -> Tensor:
        """What honest reports would have been [questions, markets, bidders]."""
        return self.game.economy.signal.estimate(self.batch.efforts, self.batch.observations)

    def label_counts(self, seats: Tensor) -> Tensor:
        """How often those in the columns `seats` [bidders] saw and reported each label [L, L]."""
        classes, counted = self.game.economy.signal.label_count, self.accepted & seats
        pairs = (classes * self.batch.observations + self.batch.reports)[:, counted]
        return pairs.long().flatten().bincount(minlength=classes**2).view(classes, classes)

    @cached_property
    def outcomes(self) -> dict[str, Tensor]:
        """The principal's and the network's results [markets]."""
        error = self.game.economy.signal.loss(self.batch.truth, self.batch.prediction).mean(0)
        return self.outcomes_with(error, self.payments)

    def outcomes_with(self, error: Tensor, payments: Tensor) -> dict[str, Tensor]:
        lost = self.game.economy.value * error
        return {
            "principal_payoff": -lost - payments.sum(-1),
            "network_profit": -lost - self.costs.sum(-1),
            "prediction_error": error,
            "payments": payments.sum(-1),
        }

    def frame(self, first_market: int = 0, *, all_questions: bool = False) -> pd.DataFrame:
        """A row a bidder, for the first question. A decision that does not exist is NaN.

        With `all_questions` it has a row for each of them, and a column `question`.
        """
        batch, shown = self.batch, slice(None if all_questions else 1)
        sees = self.accepted & ((batch.efforts > 0) | self.game.on_labels)
        columns = {
            "type": self.types,
            "bid": self.bids if self.game.mechanism.takes_bids else self.bids * torch.nan,
            "requested_effort": self.contracts.effort,
            "accepted": self.accepted.long(),
            "effort": batch.efforts,
            "observation": batch.observations.where(sees, torch.nan),
            "report": batch.reports.where(self.accepted, torch.nan),
            "truth": batch.truth[..., None],
            "prediction": batch.prediction[..., None],
            "payment": self.payments,
        }
        if self.game.economy.verification < 1:
            columns["verified"] = batch.verified.long()[..., None]
        tables = {
            name: values.expand_as(batch.reports)[shown].movedim(0, -1)
            for name, values in columns.items()
        }
        market, agent, question = np.indices(tables["type"].shape).reshape(3, -1)
        places = {"market": market + first_market, "agent": agent}
        places |= {"question": question} if all_questions else {}
        return pd.DataFrame(places | {name: x.flatten().numpy() for name, x in tables.items()})
