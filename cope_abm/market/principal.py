"""The buyer of the prediction."""

import mesa
import numpy as np
import torch
from torch import Tensor

from cope_abm.market.game import Game
from cope_abm.market.mesa_base import MesaAgent
from cope_abm.runtime.generators import SEEDS


def lottery(bids: Tensor, rng: np.random.Generator) -> Tensor:
    """A random order of the bidders in each market, which breaks ties."""
    return torch.from_numpy(rng.permuted(np.indices(bids.shape)[1], axis=1))


class Principal(MesaAgent):
    """Carries out the announced mechanism.

    It sees bids, acceptances, reports and a truth that has come out, and nothing else.
    """

    label = "principal"

    def __init__(self, model: mesa.Model, game: Game) -> None:
        super().__init__(model)
        self.game = game

    @property
    def mean_payoff(self) -> float:
        """Over the markets of the last step, for Mesa's agent reporters."""
        return float(self.model.round.outcomes["principal_payoff"].mean())

    def award_contracts(self, bids: Tensor, rng: np.random.Generator) -> None:
        """`rng` gives the order of the bidders, and the seeds of the mechanism's own draws."""
        seeds = rng.spawn(1)[0].integers(SEEDS, size=3).tolist()
        self.contract_seed, self.payment_seed, self.prediction_seed = seeds
        self.order = lottery(bids, rng)
        self.contracts = self.game.contracts(bids, self.order, self.contract_seed)

    def predict(self, accepted: Tensor, reports: Tensor) -> None:
        """A prediction for each question, from `reports` [questions, markets, bidders]."""
        self.accepted, self.reports = accepted, reports
        each = [
            self.game.predict(self.contracts, accepted, question, self.order, seed)
            for seed, question in enumerate(reports, start=self.prediction_seed)
        ]
        self.predictions = torch.stack(each)

    def pay(self, truth: Tensor, verified: Tensor) -> None:
        """`truth` and `verified` are [questions, markets]."""
        known = self.contracts, self.accepted, self.reports.permute(1, 2, 0), truth.T, verified.T
        self.payments = self.game.batch_payments(*known, self.order, self.payment_seed)
