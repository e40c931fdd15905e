"""What a learner's policies see and emit, scaled to the scenario's units."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor, through_numpy
from cope_abm.market import Bidder
from cope_abm.market.draws import spread
from cope_abm.mechanisms import Contracts

EDGE = 1e-9  # lets a finite action reach the very ends of the bid range
BID_LIMIT = 24.0  # an action of this size is well past an end
RAREST = 1e-8  # the lowest quantile of types whose work is trained


class Scales:
    """Log and log-odds scales. None of them depends on the mechanism."""

    def __init__(self, agent: Bidder) -> None:
        self.agent, self.signal = agent, agent.signal
        units, economy = agent.game.units, agent.game.economy
        self.type_unit, self.effort_unit = units.type, units.small_effort
        effort, theta = tensor(units.effort), tensor(units.type)
        self.money_unit = float(economy.cost(effort, theta))
        self.penalty_unit = float(
            economy.cost.marginal(effort, theta) / self.signal.risk_drop(effort)
        )

        law, levels = agent.group.types, torch.linspace(0, 1, 1025, dtype=torch.float64)
        likely = law.ppf(spread(levels, 2e-3 / economy.agents, 1 - 2e-3))
        even = law.at(0.005 + 0.993 * levels[::4])
        self._training_types = torch.cat([likely, even]).sort().values.numpy()
        self.cheapest, self.costliest = self._training_types[[0, -1]].tolist()
        self.rarest = min(max(float(law.ppf(tensor(RAREST))), RAREST * law.high), self.cheapest)

    def training_types(self, u: Tensor) -> Tensor:
        """Types [..., names] for points [..., people] in [0, 1]: likely ones, tails and all."""
        table = self._training_types
        types = through_numpy(lambda x: np.interp(x, np.linspace(0, 1, len(table)), table), u)
        return types.expand(*u.shape[:-1], self.agent.names)

    def rare_types(self, u: Tensor) -> Tensor:
        """The same for the types below `cheapest`, evenly in their logarithm."""
        types = self.rarest ** (1 - u) * self.cheapest**u
        return types.expand(*u.shape[:-1], self.agent.names)

    def bid_inputs(self, types: Tensor) -> Tensor:
        """The log-odds of the type's place in its range; in a team, also its rank and partners."""
        own = _log_odds(self.agent.group.types.position(types.clamp(max=self.costliest)))[..., None]
        if self.agent.names == 1:
            return own
        rank = types.argsort(stable=True).argsort().double()[..., None]
        return torch.cat([own, _partners(own), 2 * (rank > 0) + rank - 1.5], -1)

    def bid(self, action: Tensor) -> Tensor:
        return self.agent.game.bid_range.at(action.sigmoid() * (1 + 2 * EDGE) - EDGE)

    def bid_action(self, bids: Tensor) -> Tensor:
        return _log_odds(self.agent.game.bid_range.position(bids))

    def contract_inputs(self, contracts: Contracts) -> Tensor:
        penalty = _log(contracts.penalty / self.penalty_unit)
        pay = ((contracts.fee + contracts.bonus) / self.money_unit).asinh() / 2
        return torch.stack([penalty, pay], -1)

    def effort_inputs(self, types: Tensor, contracts: Contracts) -> Tensor:
        asked = (contracts.effort / self.effort_unit).log1p() / 2
        own = torch.stack([_log(types / self.type_unit), asked], -1)
        own = torch.cat([own, self.contract_inputs(contracts)], -1)
        return torch.cat([own, _partners(own)], -1) if self.agent.pools else own

    def effort(self, action: Tensor) -> Tensor:
        return self.effort_unit * action.clamp(0, 25).expm1()

    def report_inputs(self, contracts: Contracts, effort: Tensor, observation: Tensor) -> Tensor:
        """Effort, the observation in its own standard deviations, and the contract."""
        spread = self.signal.observation_sd(self.agent.payoff.at_least_some(effort))
        worked = (effort / self.signal.prior_effort).sqrt().asinh()
        seen = torch.stack([worked, (observation - self.signal.mean) / spread], -1)
        return torch.cat([seen, self.contract_inputs(contracts).expand_as(seen)], -1)

    def report(self, action: Tensor) -> Tensor:
        return self.signal.mean + self.signal.sd * action


def _log(ratio: Tensor) -> Tensor:
    return (ratio + 1e-9).log() / 2


def _log_odds(position: Tensor) -> Tensor:
    return ((position + EDGE) / (1 - position + EDGE)).log()


def _partners(inputs: Tensor) -> Tensor:
    """For each name, the mean of the other names' inputs [..., names, d]."""
    return (inputs.sum(-2, keepdim=True) - inputs) / (inputs.shape[-2] - 1)
