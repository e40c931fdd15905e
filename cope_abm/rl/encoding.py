"""What one agent knows and decides, as the vectors of numbers that RL libraries expect."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import Economy, TypeLaw
from cope_abm.mechanisms import Contracts

STAGES = ("bid", "contract", "report")
OBSERVATIONS = (
    *(f"{stage}_stage" for stage in STAGES),
    *("type", "bid", "hired", "requested_effort", "fee", "penalty", "bonus"),
    *("accepted", "effort", "observation"),
)
ACTIONS = ("bid", "accept", "effort", "report")

EFFORT_REACH = 100.0  # an action of 1 is about so many typical efforts
REPORT_REACH = 5.0  # and so many prior standard deviations, or log-odds
LARGEST_ACTION = 4.0  # larger ones are played as this, so that the effort stays finite
LARGEST_OBSERVATION = 100.0  # asinh reaches this only for sizes above 10⁴³


class Encoding:
    """Scales in the announced economy's units. None of them depends on the agent's contract."""

    def __init__(self, economy: Economy, own_types: TypeLaw) -> None:
        self.economy, self.own_types, self.signal = economy, own_types, economy.signal
        self.effort_unit = economy.typical_effort
        self.money_unit = economy.highest_cost(self.effort_unit)

    # From actions [markets, 4] to decisions [markets, 1].

    def bid(self, actions: Tensor) -> Tensor:
        """−1 is the lowest bid and 1 the highest."""
        return self.economy.types.at((_action(actions, "bid") + 1) / 2)

    def accept(self, actions: Tensor) -> Tensor:
        return _action(actions, "accept") >= 0

    def effort(self, actions: Tensor) -> Tensor:
        """The typical effort times 100ᵃ − 1/100, so −1 is no effort."""
        factor = EFFORT_REACH ** _action(actions, "effort") - 1 / EFFORT_REACH
        return self.effort_unit * factor.clamp(min=0)

    def report(self, actions: Tensor) -> Tensor:
        """Labels share the range from −1 to 1 equally."""
        action, space = _action(actions, "report"), self.signal.report_space
        if self.signal.report_kind == "label":
            return space.trial((action.clamp(-1, 1) + 1) / 2)
        return space.at(REPORT_REACH * action)

    # From what the agent learns at each stage [markets, 1] to entries of the observation.

    def of_type(self, types: Tensor) -> dict[str, Tensor]:
        return {"type": 2 * self.own_types.position(types) - 1}

    def of_contract(self, bids: Tensor, contracts: Contracts) -> dict[str, Tensor]:
        penalty_unit = self.economy.penalty_for(self.effort_unit)
        return {
            "bid": 2 * self.economy.types.position(bids) - 1,
            "hired": contracts.hired.double(),
            "requested_effort": (contracts.effort / self.effort_unit).asinh(),
            "fee": (contracts.fee / self.money_unit).asinh(),
            "penalty": (contracts.penalty / penalty_unit).asinh(),
            "bonus": (contracts.bonus / self.money_unit).asinh(),
        }

    def of_work(self, accepted: Tensor, effort: Tensor, observation: Tensor) -> dict[str, Tensor]:
        """The observation counts in its own standard deviations, and as 0 without effort."""
        score = (observation - self.signal.mean) / self.signal.observation_sd(effort)
        return {
            "accepted": accepted.double(),
            "effort": (effort / self.effort_unit).asinh(),
            "observation": score.where(effort > 0, 0.0),
        }

    def observations(self, stage: int, known: dict[str, Tensor]) -> np.ndarray:
        """[markets, 13]. What is not yet `known` is 0, and so are all stages after the last."""
        zero = torch.zeros_like(known["type"])
        stages = {f"{name}_stage": zero + (number == stage) for number, name in enumerate(STAGES)}
        table = torch.cat([(known | stages).get(name, zero) for name in OBSERVATIONS], 1)
        return table.clamp(-LARGEST_OBSERVATION, LARGEST_OBSERVATION).float().numpy()


def _action(actions: Tensor, name: str) -> Tensor:
    return actions[:, ACTIONS.index(name), None].clamp(-LARGEST_ACTION, LARGEST_ACTION)
