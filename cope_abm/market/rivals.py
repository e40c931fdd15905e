"""The rest of the market, as one agent sees it before it bids."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.market.bidder import Bidder
from cope_abm.market.draws import sobol, spread, uniform
from cope_abm.mechanisms import Contracts


@dataclass(frozen=True)
class Rivals:
    """A weighted sample of the others' bids [markets, ·]. The weights [markets] add up to 1."""

    agent: Bidder
    bids: Tensor
    seats: Tensor
    weights: Tensor

    def offers(self, bids: Tensor) -> Contracts:
        """The agent's contracts [markets, ..., names] for each of its `bids` [..., names]."""
        flat = bids.reshape(-1, self.agent.names)
        contracts = self.agent.game.offers(flat, self.bids, self.seats)
        return contracts.map(lambda term: term.reshape(len(self.bids), *bids.shape))

    def mean(self, values: Tensor) -> Tensor:
        """The expectation over the first axis."""
        return torch.tensordot(self.weights, values, 1)


def draw_rivals(agent: Bidder, markets: int, rng: np.random.Generator) -> Rivals:
    """Sample the others' bids under their present strategies, without bias.

    The sample is stratified by the lowest of the rivals' type quantiles, with strata that reach
    far into both tails: a costly type wins only in the rare markets where all rivals are costlier.
    """
    others = [other for other in agent.model.bidders if other is not agent]
    people = sum(other.people for other in others)
    quantiles, weights = _stratified(people, markets, rng)
    teams: dict[Bidder, int] = {}
    for other in others:
        teams[other.leader] = teams.get(other.leader, 0) + 1
    columns = [quantiles[:, :0]]
    shares = quantiles.split([leader.people * count for leader, count in teams.items()] or [0], 1)
    for (leader, count), share in zip(teams.items(), shares, strict=False):
        types = leader.types_at(share.reshape(markets, count, leader.people))
        columns.append(leader.placed_bids(types).flatten(1))
    bids = torch.from_numpy(rng.permuted(torch.cat(columns, 1).numpy(), axis=1))
    width = bids.shape[1] + agent.names
    seats = uniform(rng, markets, width).topk(agent.names).indices
    return Rivals(agent, bids, seats, weights)


def _stratified(people: int, markets: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    if people == 0:
        return uniform(rng, markets, 0), torch.full((markets,), 1 / markets, dtype=torch.float64)
    cuts = (torch.arange(1, markets) + rng.uniform(-0.5, 0.5)).double() / markets
    inner = spread(cuts, 5e-4 / people, 1 - 5e-4)
    # The chance that every rival lies above each edge.
    above = (1 - torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)])) ** people
    weights = -above.diff()
    lowest = 1 - (above[1:] + weights * uniform(rng, markets)) ** (1 / people)
    rest = lowest[:, None] + (1 - lowest[:, None]) * sobol(rng, markets, people)[:, 1:]
    quantiles = torch.cat([lowest[:, None], rest], 1).numpy()
    return torch.from_numpy(rng.permuted(quantiles, axis=1)), weights
