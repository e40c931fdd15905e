"""Best response by gradients of the agent's own expected payoff."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.bidding import improve_bids
from cope_abm.learning.responding import improve_responses
from cope_abm.learning.strategy import PolicyBidder, annealed
from cope_abm.market.draws import sobol, uniform
from cope_abm.market.payoff import MIDPOINTS
from cope_abm.market.rivals import Rivals, draw_rivals
from cope_abm.mechanisms import Contracts

ANCHORS = 64  # types trained in each step, for each person in the team
RIVALS = 32  # markets in which each of them is tried
SITUATIONS = 256  # contracts on which the later decisions train in each step
RARE = 16  # further contracts, for types too cheap to be among the anchors
RARE_FROM = 0.4  # of training; until then their bids are still far off
INDIFFERENCE = 1e-3  # of the stake: the temperature of the decision to accept


class GradientLearner(PolicyBidder):
    """Knows the announced mechanism and the others' bids, and asks what its own play would earn.

    Gradients in the action are central differences, so the mechanism need not be differentiable.
    """

    def prepare(self) -> None:
        super().prepare()
        self.add_stage("accept", "accept", 1)

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        types = self.scales.training_types(self._anchors(rng))
        rivals = draw_rivals(self, RIVALS // self.names, rng)
        if self.game.mechanism.takes_bids:
            contracts = improve_bids(self, types, rivals, progress, rng)
        else:
            contracts = rivals.offers(self.placed_bids(types)[None])

        types = types.expand_as(contracts.effort).reshape(-1, self.names)
        contracts = contracts.map(lambda term: term.reshape(-1, self.names))
        offered = contracts.hired.any(-1).nonzero()[:, 0]
        if len(offered):
            chosen = offered[rng.integers(len(offered), size=SITUATIONS)]
            types, contracts = types[chosen], contracts[chosen]
            if rng.random() < annealed(1.0, 0.05, progress):  # the simplest decision settles first
                self._improve_acceptance(types, contracts, rng)
            if self.game.mechanism.verifies_work:
                return
            if progress > RARE_FROM:
                rare, theirs = self._rare_situations(rivals, rng)
                types, contracts = torch.cat([types, rare]), Contracts.cat([contracts, theirs])
            improve_responses(self, types, contracts, progress, rng)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        offered = contracts.hired.any(-1)
        accepted = torch.zeros_like(types, dtype=torch.bool)
        accepted[offered] = self.would_accept(
            *self.appraise(types[offered], contracts[offered], 128)
        )
        return accepted

    def appraise(
        self, types: Tensor, contracts: Contracts, nodes: int = 32, shift: Tensor = MIDPOINTS
    ) -> tuple[Tensor, Tensor]:
        """What its own effort and report would earn from each contract, and the money at stake."""
        verified = self.game.mechanism.verifies_work
        effort = contracts.effort if verified else self.effort(types, contracts)
        value = self.value(types, contracts, effort, nodes, shift) - self.declining(contracts)
        stake = contracts.fee.abs() + self.game.economy.cost(effort, types)
        stake = stake + 1e-3 * contracts.bonus.abs() + 1e-12 * self.scales.money_unit
        if self.pools:  # the names stand or fall together
            share = contracts.hired / contracts.hired.sum(-1, keepdim=True).double()
            return value.sum(-1, keepdim=True) * share, stake.sum(-1, keepdim=True).expand_as(share)
        return value, stake

    def declining(self, contracts: Contracts) -> Tensor:
        return self.payoff.utility(-self.game.decline_fee * contracts.hired.double())

    def value(
        self, types: Tensor, contracts: Contracts, effort: Tensor, nodes: int, shift: Tensor
    ) -> Tensor:
        """The expected utility of accepting, exerting `effort` and reporting by its policy."""
        cost = self.game.economy.cost(effort, types)
        known = effort.sum(-1, keepdim=True).expand_as(effort) if self.pools else effort
        if self.game.mechanism.verifies_work:
            return self.payoff.expected(contracts, cost, effort, None, nodes, shift)
        return self.payoff.expected(
            contracts, cost, known, lambda q, y: self.report(types, contracts, q, y), nodes, shift
        )

    def would_accept(self, value: Tensor, stake: Tensor) -> Tensor:
        return self.stages["accept"](_accept_inputs(value / stake)) > 0

    def _improve_acceptance(
        self, types: Tensor, contracts: Contracts, rng: np.random.Generator
    ) -> None:
        """Climb p·V + T·entropy(p), whose natural gradient in the log-odds ℓ of p is V/T − ℓ."""
        value, stake = self.appraise(types, contracts)
        worth = (value / stake)[contracts.hired]
        # Exploration: some fees are imagined nearer to the point of indifference, or past it.
        worth[::2] *= (14 * uniform(rng, len(worth[::2])) - 7).sinh() / 500
        inputs, stage = _accept_inputs(worth), self.stages["accept"]
        moves = (worth / INDIFFERENCE).clamp(-4, 4) - stage(inputs)
        stage.nudge(inputs, moves, torch.ones_like(moves), 0.2)

    def _rare_situations(
        self, rivals: Rivals, rng: np.random.Generator
    ) -> tuple[Tensor, Contracts]:
        """Near a cost of 0, one agent in a million can do more work than a thousand others."""
        types = self.scales.rare_types(uniform(rng, RARE, self.people))
        markets = rng.integers(len(rivals.bids), size=RARE)
        contracts = rivals.offers(self.placed_bids(types))[markets, np.arange(RARE)]
        offered = contracts.hired.any(-1)
        return types[offered], contracts[offered]

    def _anchors(self, rng: np.random.Generator) -> Tensor:
        """Points [anchors, people] that each stay in their own neighbourhood from step to step."""
        count = ANCHORS * min(self.people, 2)
        if self.people == 1:
            return (torch.arange(count)[:, None] + uniform(rng, count, 1)) / count
        points = sobol(np.random.default_rng(0), count, self.people)
        jitter = (uniform(rng, count, self.people) - 0.5) * count**-0.5
        return 1 - (1 - (points + jitter).abs()).abs()


def _accept_inputs(worth: Tensor) -> Tensor:
    return (worth / INDIFFERENCE).clamp(-1e3, 1e3).asinh()[..., None] / 2
