"""The learning-rate schedule: when steps shrink, and when a learner has settled."""

from dataclasses import asdict, dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.settings import Schedule, Settings
from cope_abm.market import Market

HOT_SHARE = 0.2  # of `training.steps`, before the rates decay while strategies still drift
HURRY = 3.5  # times as fast as the steps require, the rates decay on a plateau
WARM_UP = 10  # steps before the drift has been averaged long enough to be believed
CALM_BIDS = 0.5  # bids drift if their mean move is above this share of a step; noise gives 0.4
CALM_RESPONSES = Schedule(0.1, 0.003)  # effort and report drift if their mean step is above this
STORED_AS = {"decay": "cooling", "on_plateau": "calm"}  # in checkpoints


@dataclass(frozen=True)
class Step:
    """What the parts of one step share."""

    number: int  # within the attempt
    decay: float  # of all rates and widths: from 0 at the start to 1 at the end
    rng: np.random.Generator

    def at(self, schedule: Schedule) -> float:
        return schedule.at(self.decay)


def attempt_length(market: Market, steps: int) -> int:
    """The most steps that an attempt takes: those of its most patient learner."""
    return steps * max((leader.patience for leader in market.leaders if leader.learns), default=0)


def due_decay(progress: float) -> float:
    """The decay that ends just with the steps: none for a while, and then linear in `progress`."""
    return min(max((progress - HOT_SHARE) / (1 - HOT_SHARE), 0.0), 1.0)


@dataclass
class PlateauSchedule:
    """Kesten's rule: steps shrink once they go to and fro, and stay long while they lead somewhere.

    The plateau test asks whether the policies' mean recent steps, their drifts, are small. On a
    plateau the decay runs HURRY times as fast as is due. A further attempt never hurries, since
    the audit has just shown that haste did not do.
    """

    decay: float = 0.0
    progress: float = 0.0
    steps: int = 0
    restarts: int = 0
    on_plateau: bool = False

    def tick(self, progress: float, rng: np.random.Generator) -> Step:
        """Begin a step, `progress` of the way through an attempt. A fall in it starts a new one."""
        if progress < self.progress:
            self.decay, self.steps, self.on_plateau = 0.0, 0, False
            self.restarts += 1
        if self.on_plateau:
            self.decay += HURRY * (progress - self.progress)
        self.decay = min(max(self.decay, due_decay(progress)), 1.0)
        self.progress = progress
        self.steps += 1
        return Step(self.steps, self.decay, rng)

    def observe(self, bid_drift: float, response_drift: float, settings: Settings) -> None:
        """The plateau test, on the step just made. The drifts are `TrainablePolicy.drift`."""
        self.on_plateau = (
            settings.stop_early
            and not self.restarts
            and self.steps >= WARM_UP
            and bid_drift <= CALM_BIDS
            and response_drift <= CALM_RESPONSES.at(self.decay)
        )

    @property
    def settled(self) -> bool:
        return self.on_plateau and self.decay == 1

    def state(self) -> dict[str, Tensor]:
        values = {STORED_AS.get(key, key): value for key, value in asdict(self).items()}
        return {key: torch.tensor(x, dtype=torch.float64) for key, x in values.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for key, start in asdict(PlateauSchedule()).items():
            setattr(self, key, type(start)(state[STORED_AS.get(key, key)]))
