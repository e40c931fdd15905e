"""Learning from realised payoffs alone."""

from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY
from cope_abm.errors import require
from cope_abm.learning.scales import BID_LIMIT
from cope_abm.learning.schedule import due_decay
from cope_abm.learning.settings import Schedule
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.market.play import draw_rounds, play, questions_that_matter
from cope_abm.market.uniform import uniform
from cope_abm.mechanisms import Contracts

MARKETS = 1024  # in each round
RATE = Schedule(0.4, 0.02)  # its step, in units of a typical payoff
NOISE = {"bid": 0.5, "accept": 1.0, "effort": 0.35, "report": 0.3}  # sds, with which it explores
PRACTICE_BIDS = (-1.0, 1.5)  # the shift and noise of its bid in practice, so that it is hired
PRACTICE_FIRST = 0.15  # the share of training in which it only practises the work
PRACTICE_SHARE = 0.35  # and the share of markets in which it does so after that
BASELINE_RATE = 0.1  # how fast its estimate of a contract's payoff follows what it earns
FEWEST_ROWS = 8  # with fewer, a round says too little about a decision
# Actions are drawn back into these ranges. It never quite gives up on accepting or on working,
# or it would learn nothing more about the decisions before and after.
RANGES = {
    "bid": (-BID_LIMIT, BID_LIMIT),
    "accept": (-1, 4),
    "effort": (-0.2, 20),
    "report": (-10, 10),
}


@dataclass
class Trial:
    """One round of exploration, which tries the work in some markets and the deal in the rest.

    Apart, the cost of clumsy work does not teach it to stay out of the market.
    """

    rng: np.random.Generator
    tries_work: Tensor
    tried: dict[str, list[Tensor]] = field(default_factory=dict)


class BanditLearner(PolicyBidder):
    """REINFORCE: plays real rounds with noisy actions and leans toward the noise that paid.

    It never asks the mechanism what another action would have earned.
    """

    patience = 4
    _trial: Trial | None = None

    def prepare(self) -> None:
        require(not self.game.on_labels, "a bandit cannot learn labels: choose 'learner' or 'adam'")
        super().prepare()
        self.add_stage("accept", "effort", self.contract_width, agreeing=True)
        self.add_stage("baseline", "effort", self.contract_width)

    def act(self, decision: str, inputs: Tensor) -> Tensor:
        action, trial = super().act(decision, inputs), self._trial
        if trial is None:
            return action
        noise = torch.from_numpy(trial.rng.standard_normal(action.shape))
        # All who share the strategy decide in one call. It learns from its own first question.
        sharers = action.shape[-2] // len(trial.tries_work)
        own = (x[0] if decision == "report" else x for x in (inputs, action, noise))
        trial.tried[decision] = [x[::sharers] for x in own]
        noisy = action + NOISE[decision] * noise
        works = trial.tries_work.repeat_interleave(sharers, 0)
        if decision == "bid":
            shift, spread = PRACTICE_BIDS
            return torch.where(works, action + shift + spread * noise, noisy)
        if decision == "accept":
            return torch.where(works, 1.0, noisy)
        return torch.where(works, noisy, action)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.act("accept", self.scales.effort_inputs(types, contracts)) > 0

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        markets, rate = self.settings.sample_size(MARKETS), RATE.at(due_decay(progress))
        share = 1.0 if progress < PRACTICE_FIRST else PRACTICE_SHARE
        game, crowd = self.game, self.model.crowd
        for draws in draw_rounds(game, markets, questions_that_matter(game, crowd), rng):
            trial = self._trial = Trial(rng, uniform(rng, len(draws.x), 1) < share)
            try:
                self.take_note(played := play(game, crowd, draws))
            finally:
                self._trial = None
            self._learn_from_round(
                trial, played.contracts.hired[:, self.seat : self.seat + self.names], rate
            )

    def _learn_from_round(self, trial: Trial, hired: Tensor, rate: float) -> None:
        earned, works = self.utilities / self.scales.money_unit, trial.tries_work.expand_as(hired)
        self._reinforce("bid", trial, earned, ~works, rate)
        self._reinforce("accept", trial, earned, ~works & hired, rate)
        rows = works & self.accepted
        if "effort" in trial.tried and rows.any():
            baseline, inputs = self.stages["baseline"], trial.tried["effort"][0][rows]
            advantage = torch.zeros_like(earned)
            advantage[rows] = earned[rows] - baseline(inputs)
            baseline.update(inputs, advantage[rows], BASELINE_RATE)
            self._reinforce("effort", trial, advantage, rows, rate)
            self._reinforce("report", trial, advantage, rows, rate / 2)

    def _reinforce(
        self, decision: str, trial: Trial, gain: Tensor, rows: Tensor, rate: float
    ) -> None:
        """Move each action by rate·ε·A/rms(A), for its noise ε and the `gain` A that followed."""
        if decision in trial.tried and rows.sum() >= FEWEST_ROWS:
            inputs, action, noise = (x[rows] for x in trial.tried[decision])
            moves = noise * gain[rows] / (gain[rows].square().mean().sqrt() + TINY)
            moves = moves + (action.clamp(*RANGES[decision]) - action)
            self.stages[decision].update(inputs, moves, rate)
