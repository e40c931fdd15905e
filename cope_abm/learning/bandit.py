"""Learning from realised payoffs alone."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.scales import BID_LIMIT
from cope_abm.learning.strategy import PolicyBidder, annealed
from cope_abm.mechanisms import Contracts

MARKETS = 2048  # played in each round of training
NOISE = {"bid": 0.5, "accept": 1.0, "effort": 0.35, "report": 0.3}
WARM_UP = 0.15  # of training, in which it only learns to work


@dataclass
class Trial:
    """One round of exploration, which tries the work in some markets and the deal in the rest.

    Apart, the cost of clumsy work does not teach it to stay out of the market.
    """

    rng: np.random.Generator
    tries_work: Tensor
    tried: dict[str, tuple[Tensor, Tensor, Tensor]] = field(default_factory=dict)


class BanditLearner(PolicyBidder):
    """REINFORCE: plays real rounds with noisy actions and leans toward the noise that paid.

    It never asks the mechanism what another action would have earned.
    """

    patience = 4
    _trial: Trial | None = None

    def prepare(self) -> None:
        super().prepare()
        self.add_stage("accept", "effort", 4)
        self.add_stage("baseline", "effort", 4)

    def act(self, stage: str, inputs: Tensor) -> Tensor:
        action, trial = super().act(stage, inputs), self._trial
        if trial is None:
            return action
        noise = torch.from_numpy(trial.rng.standard_normal(action.shape))
        trial.tried.setdefault(stage, (inputs, action, noise))  # the leader plays first
        noisy, works = action + NOISE[stage] * noise, trial.tries_work[: len(action)]
        if stage == "bid":  # to practise the work it must sometimes be hired
            return torch.where(works, action - 1 + 1.5 * noise, noisy)
        if stage == "accept":
            return torch.where(works, 1.0, noisy)
        return torch.where(works, noisy, action)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.act("accept", self.scales.effort_inputs(types, contracts)) > 0

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        share = 1.0 if progress < WARM_UP else 0.35
        trial = self._trial = Trial(rng, torch.from_numpy(rng.random((MARKETS, 1)) < share))
        try:
            for _ in self.model.play(MARKETS, rng):
                self._learn_from_round(trial, annealed(0.4, 0.02, progress))
                trial.tried = {}
        finally:
            self._trial = None

    def _learn_from_round(self, trial: Trial, rate: float) -> None:
        earned, works = self.utilities / self.scales.money_unit, trial.tries_work[: len(self.types)]

        def reinforce(
            stage: str, gain: Tensor, rows: Tensor, rate: float, low: float, high: float
        ) -> None:
            if stage in trial.tried and rows.sum() >= 8:
                inputs, action, noise = (x[rows] for x in trial.tried[stage])
                moves = noise * gain[rows] / (gain[rows].square().mean().sqrt() + 1e-300)
                moves = moves + (action.clamp(low, high) - action)
                self.stages[stage].nudge(inputs, moves, torch.ones_like(moves), rate)

        reinforce("bid", earned, ~works, rate, -BID_LIMIT, BID_LIMIT)
        # It never quite gives up on accepting, or it would learn nothing more from its bids.
        reinforce("accept", earned, ~works & self.contracts.hired, rate, -1, 4)
        rows = works & self.accepted
        if "effort" in trial.tried and rows.any():
            inputs = trial.tried["effort"][0]
            surprise = earned - self.stages["baseline"](inputs)
            self.stages["baseline"].nudge(inputs[rows], surprise[rows], rows[rows].double(), 0.1)
            reinforce("effort", surprise, rows, rate, -0.2, 20)
            reinforce("report", surprise, rows, rate / 2, -10, 10)
