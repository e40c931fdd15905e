"""An agent whose four decisions are policies."""

import torch
from torch import Tensor

from cope_abm.learning.scales import Scales
from cope_abm.learning.stage import Stage, section
from cope_abm.market import Bidder
from cope_abm.market.draws import sobol, stream
from cope_abm.mechanisms import Contracts

STEEPEST = 4  # slope of the bid in the type, where a policy extrapolates


class PolicyBidder(Bidder):
    """Holds a randomly started policy for each decision. A subclass says how they learn."""

    learns = True

    def prepare(self) -> None:
        self.scales = Scales(self)
        points = sobol(stream(0, "examples"), 512, self.people)
        bid_inputs = self.scales.bid_inputs(self.scales.training_types(points))
        family = "bid" if self.names == 1 else "effort"  # a team's bid has several inputs too
        self.stages = {"bid": Stage(self.group.policies[family](bid_inputs.flatten(0, 1)))}
        self.add_stage("effort", "effort", 8 if self.pools else 4)
        self.add_stage("report", "report", 4)
        self.memory: dict[str, Tensor] = {}

    def add_stage(self, name: str, family: str, width: int) -> None:
        examples = 1.5 * torch.special.ndtri(sobol(stream(0, "examples"), 512, width))
        self.stages[name] = Stage(self.group.policies[family](examples))

    def act(self, stage: str, inputs: Tensor) -> Tensor:
        return self.stages[stage](inputs)

    def bid(self, types: Tensor) -> Tensor:
        scales = self.scales
        bids = scales.bid(self.act("bid", scales.bid_inputs(types)))
        # Types too cheap and rare to train on can do much of the work. There the policy
        # extrapolates, but its bid may not run away from that of the cheapest trained type.
        if (beyond := types < scales.cheapest).any():
            rows = beyond.any(-1)
            trained = types[rows].clamp(min=scales.cheapest)
            edge = scales.bid(self.stages["bid"](scales.bid_inputs(trained)))
            reach = STEEPEST * (trained - types[rows]).amax(-1, keepdim=True)
            bids[rows] = bids[rows].clamp(edge - reach, edge + reach)
        return bids

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        action = self.act("effort", self.scales.effort_inputs(types, contracts))
        return self.scales.effort(action) * self.workers(contracts)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        inputs = self.scales.report_inputs(contracts, effort, observation)
        return self.scales.report(self.act("report", inputs))

    def workers(self, contracts: Contracts) -> Tensor:
        """Which names work: every hired one, but no more of them than there are people."""
        hired = contracts.hired
        return hired if self.people == self.names else hired & (hired.cumsum(-1) <= self.people)

    def state(self) -> dict[str, Tensor]:
        parts = {name: stage.state() for name, stage in self.stages.items()}
        parts["memory"] = self.memory
        return {f"{name}.{key}": v for name, part in parts.items() for key, v in part.items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, stage in self.stages.items():
            stage.restore(section(state, name))
        self.memory = section(state, "memory")


def annealed(start: float, end: float, progress: float) -> float:
    """`start` for the first part of training, then falling geometrically to `end`."""
    return start * (end / start) ** min(max((progress - 0.2) / 0.8, 0), 1)
