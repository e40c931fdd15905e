"""The buyer of the prediction."""

from typing import TYPE_CHECKING

import mesa
import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from cope_abm.market.model import Market


def lottery(bids: Tensor, rng: np.random.Generator) -> Tensor:
    """A random order of the bidders in each market, which breaks ties."""
    return torch.from_numpy(rng.permuted(np.indices(bids.shape)[1], axis=1))


class Principal(mesa.Agent):
    """Carries out the announced mechanism. It sees bids, acceptances and reports, nothing else."""

    model: "Market"

    def award_contracts(self, bids: Tensor, rng: np.random.Generator) -> None:
        self.order = lottery(bids, rng) if self.model.game.mechanism.takes_bids else None
        self.contracts = self.model.game.contracts(bids, self.order)

    def predict(self, accepted: Tensor, reports: Tensor) -> None:
        self.accepted, self.reports = accepted, reports
        self.prediction = self.model.game.predict(self.contracts, accepted, reports)

    def pay(self, truth: Tensor) -> None:
        verified = torch.ones_like(truth, dtype=torch.bool)
        answers = self.accepted, self.reports
        self.payments = self.model.game.payments(self.contracts, *answers, truth, verified)
