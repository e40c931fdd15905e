"""What a learner's policies see and emit, scaled to the scenario's units."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor, through_numpy
from cope_abm.market import Bidder, Game
from cope_abm.market.uniform import sobol, spread
from cope_abm.mechanisms import Contracts
from cope_abm.mechanisms.cope import centralized_efforts
from cope_abm.runtime.generators import stream

# Stored policies are read through these scales, so changing one changes the stored format.
EDGE = 1e-9  # lets a finite action reach the very ends of the bid range, and keeps logs finite
BID_LIMIT = 24.0  # an action of this size is well past an end
EFFORT_LIMIT = 25.0  # no action asks for more than e²⁵ small efforts
TAIL = 2e-3  # the share of markets whose cheapest type, and of types, beyond the training types
EVEN_RANGE = (0.005, 0.998)  # a fifth of the training types lie evenly here, however unlikely
RAREST = 1e-8  # the lowest quantile of types whose work is trained

UNIT_BIDS = 2048  # on which a mechanism's typical contract is measured
TRIFLE = 1e-3  # of an even share of the largest effort: less does not count as typical
SMALL = 0.1  # the quantile of the requested efforts below which the scale of effort is linear


def typical_work(game: Game) -> Tensor:
    """The median type and effort of those whom the mechanism hires, and a small such effort."""
    types = _typical_types(game)
    found = _medians(types, game.contracts(game.truthful_bids(types), seed=0).effort)
    return planned_work(game) if found is None else found


def planned_work(game: Game) -> Tensor:
    """The same where a planner dictates the efforts."""
    economy, types = game.economy, _typical_types(game)
    if economy.signal.efforts_add:
        found = _medians(types, centralized_efforts(economy, types))
    else:
        found = _medians(types, torch.full_like(types, economy.typical_effort))
    tau = economy.signal.prior_effort
    return tensor([types.median(), tau, tau]) if found is None else found


def _typical_types(game: Game) -> Tensor:
    agents = game.economy.agents
    return game.economy.types.ppf(sobol(stream(0, "units"), max(16, UNIT_BIDS // agents), agents))


def _medians(types: Tensor, efforts: Tensor) -> Tensor | None:
    counts = efforts > TRIFLE * efforts.amax(-1).mean() / efforts.shape[-1]
    if not counts.any():
        return None
    efforts = efforts[counts]
    return torch.stack([types[counts].median(), efforts.median(), efforts.quantile(SMALL)])


class Scales:
    """Log and log-odds scales. The mechanism sets their units, and nothing else about them."""

    def __init__(self, agent: Bidder, units: Tensor, mirrored: bool) -> None:
        """`units` are as `typical_work` gives them. `mirrored` reports are odd in y − μ."""
        self.agent, self.signal, self.units, self.mirrored = agent, agent.signal, units, mirrored
        economy, (theta, effort, small_effort) = agent.game.economy, units
        self.type_unit, self.effort_unit = float(theta), float(small_effort)
        self.money_unit = float(economy.cost(effort, theta))
        drop = self.signal.risk_drop(effort).abs()  # effort may make a label worse
        self.penalty_unit = float(economy.cost.marginal(effort, theta) / drop)

        law, levels = agent.group.types, torch.linspace(0, 1, 1025, dtype=torch.float64)
        likely = law.ppf(spread(levels, TAIL / economy.agents, 1 - TAIL))
        even = law.at(EVEN_RANGE[0] + (EVEN_RANGE[1] - EVEN_RANGE[0]) * levels[::4])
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
        # The cheapest name stands well apart from the rest, since it often does all the work.
        return torch.cat([own, _partners(own), 2 * (rank > 0) + rank - 1.5], -1)

    def bid(self, action: Tensor) -> Tensor:
        return self.agent.game.bid_range.at(action.sigmoid() * (1 + 2 * EDGE) - EDGE)

    def bid_action(self, bids: Tensor) -> Tensor:
        law = self.agent.game.bid_range
        return _log_odds(law.position(bids)).where(bids > law.low, -BID_LIMIT)

    def contract_inputs(self, contracts: Contracts) -> Tensor:
        penalty = _log(contracts.penalty / self.penalty_unit)
        pay = ((contracts.fee + contracts.bonus) / self.money_unit).asinh() / 2
        return torch.stack([penalty, pay], -1)

    def effort_inputs(self, types: Tensor, contracts: Contracts) -> Tensor:
        asked = self.effort_action(contracts.effort) / 2
        own = torch.stack([_log(types / self.type_unit), asked], -1)
        own = torch.cat([own, self.contract_inputs(contracts)], -1)
        return torch.cat([own, _partners(own)], -1) if self.agent.pools else own

    def effort(self, action: Tensor) -> Tensor:
        return self.effort_unit * action.clamp(0, EFFORT_LIMIT).expm1()

    def effort_action(self, effort: Tensor) -> Tensor:
        return (effort / self.effort_unit).log1p()

    def report_inputs(self, contracts: Contracts, effort: Tensor, observation: Tensor) -> Tensor:
        """Effort, the observation in its own standard deviations, and the contract."""
        spread = self.signal.observation_sd(self.agent.game.at_least_some(effort))
        score = (observation - self.signal.mean) / spread
        work = (effort / self.signal.prior_effort).sqrt().asinh()
        terms = self.contract_inputs(contracts).unbind(-1)
        inputs = work, score.abs() if self.mirrored else score, *terms
        return torch.stack(torch.broadcast_tensors(*inputs), -1)

    def report(self, action: Tensor, observation: Tensor) -> Tensor:
        if self.mirrored:
            action = action * (observation - self.signal.mean).sign()
        return self.signal.report_space.at(action)


def _log(ratio: Tensor) -> Tensor:
    return (ratio + EDGE).log() / 2


def _log_odds(position: Tensor) -> Tensor:
    return ((position + EDGE) / (1 - position + EDGE)).log()


def _partners(inputs: Tensor) -> Tensor:
    """For each name, the mean of the other names' inputs [..., names, d]."""
    return (inputs.sum(-2, keepdim=True) - inputs) / (inputs.shape[-2] - 1)
