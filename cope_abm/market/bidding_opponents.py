"""An agent's opponents before the contracts are out: their types and their bids."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.market.bidder import Bidder
from cope_abm.market.contracted_opponents import ContractedOpponents, Teams, columns_of
from cope_abm.market.draws import sobol, spread, uniform
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import SEEDS

RAREST = 5e-4  # the strata of the lowest rival's quantile reach this near to 0 and to 1


@dataclass(frozen=True)
class BiddingOpponents:
    """A weighted sample of markets without the agent. The weights [markets] add up to 1."""

    agent: Bidder
    teams: Teams
    types: Tensor  # [markets, others]
    placed: Tensor  # their bids, in the same columns
    places: Tensor  # [markets, bidders]: the columns of the agent's names, then of each rival
    weights: Tensor
    seed: int  # every bid of the agent meets the same random numbers

    @property
    def seats(self) -> Tensor:
        return self.places[:, : self.agent.names]

    @cached_property
    def order(self) -> Tensor:
        """The inverse of `places`."""
        columns = torch.arange(self.places.shape[1]).expand_as(self.places)
        return torch.empty_like(self.places).scatter_(1, self.places, columns)

    @cached_property
    def bids(self) -> Tensor:
        """The others' bids [markets, others] in the order in which the mechanism sees them."""
        opponent = self.order[self.order >= self.agent.names] - self.agent.names
        return self.placed.gather(1, opponent.view(self.placed.shape))

    def offers(self, bids: Tensor) -> Contracts:
        """The agent's contracts [markets, ..., names] for each of its `bids` [..., names]."""
        flat = bids.reshape(-1, self.agent.names)
        contracts = self.agent.game.offers(flat, self.bids, self.seats, self.seed)
        return contracts.map(lambda term: term.reshape(len(self.bids), *bids.shape))

    def after_contracts(self, markets: Tensor, bids: Tensor) -> ContractedOpponents | None:
        """How the rivals in `markets` [n] answer their contracts after `bids` [n, names].

        None if the agent's evaluator has no need of that.
        """
        if not self.agent.payoff.evaluator.needs_others:
            return None
        return self._answering(markets, self.all_contracts(markets, bids))

    def after_bids(self, bids: Tensor) -> tuple[Contracts, ContractedOpponents | None]:
        """The agent's contracts and `after_contracts`, for `bids` [markets, names]."""
        table = self.agent.game.contracts(torch.cat([bids, self.placed], 1), self.order, self.seed)
        own = table[:, : self.agent.names]
        if not self.agent.payoff.evaluator.needs_others:
            return own, None
        return own, self._answering(torch.arange(len(bids)), table)

    def _answering(self, markets: Tensor, all_contracts: Contracts) -> ContractedOpponents:
        types, contracts = self.types[markets], all_contracts[:, self.agent.names :]
        accepted, efforts = torch.zeros_like(types, dtype=torch.bool), torch.zeros_like(types)
        for leader, columns in columns_of(self.teams):
            own = types[:, columns], contracts[:, columns]
            accepted[:, columns] = leader.acceptance(*own)
            efforts[:, columns] = leader.exerted_effort(*own)
        play = types, contracts, accepted, efforts * accepted
        return ContractedOpponents(self.teams, *play, self.order[markets])

    def part(self, markets: Tensor, weights: Tensor) -> Self:
        """Some of the `markets`, which stand for all with these `weights`."""
        kept = {name: getattr(self, name)[markets] for name in ("types", "placed", "places")}
        return replace(self, **kept, weights=weights)

    def mean(self, values: Tensor) -> Tensor:
        """The expectation over the first axis."""
        return torch.tensordot(self.weights, values, 1)

    def all_contracts(self, markets: Tensor, bids: Tensor) -> Contracts:
        """The contracts [n, bidders] of the agent's names and then of each rival."""
        game = self.agent.game
        if not game.has_random_contracts:
            table = torch.cat([bids, self.placed[markets]], 1)
            return game.contracts(table, self.order[markets], self.seed)
        # A market's random numbers depend on its row. So each bid is played in the whole sample, as
        # `offers` plays it, and the wanted rows are picked afterwards.
        distinct, which = bids.unique(dim=0, return_inverse=True)
        terms = torch.empty(4, len(bids), self.order.shape[1], dtype=torch.float64)
        for number, bid in enumerate(distinct):
            table = torch.cat([bid.expand(len(self.placed), -1), self.placed], 1)
            contracts = game.contracts(table, self.order, self.seed)[markets[which == number]]
            terms[:, which == number] = torch.stack(list(contracts))
        return Contracts(*terms)


def opponent_teams(agent: Bidder) -> Teams:
    return Counter(other.leader for other in agent.model.bidders if other.person != agent.person)


def draw_opponents(
    agent: Bidder, markets: int, rng: np.random.Generator, *, tails: bool = True
) -> BiddingOpponents:
    """Sample the others' bids under their present strategies, without bias.

    The sample is stratified by the lowest of the rivals' type quantiles, with strata that reach
    far into both tails: a costly type wins only in the rare markets where all rivals are costlier.
    Without `tails`, or without bids, all markets have the same weight instead.
    """
    teams = opponent_teams(agent)
    sizes = [leader.people * count for leader, count in teams.items()]
    if tails and teams and agent.game.mechanism.takes_bids:
        quantiles, weights = _stratified(sum(sizes), markets, rng)
    else:
        quantiles = sobol(rng, markets, sum(sizes))
        weights = torch.full((markets,), 1 / markets, dtype=torch.float64)
    types, bids = [quantiles[:, :0]], [quantiles[:, :0]]
    for (leader, count), share in zip(
        teams.items(), quantiles.split(sizes or [0], 1), strict=False
    ):
        theirs = leader.types_at(share.reshape(markets, count, leader.people))
        types.append(theirs.flatten(1))
        bids.append(leader.placed_bids(theirs).flatten(1))
    placed = torch.cat(bids, 1)
    columns = np.indices((markets, agent.names + placed.shape[1]))[1]
    places = torch.from_numpy(rng.permuted(columns, axis=1))
    seed = int(rng.integers(SEEDS))
    return BiddingOpponents(agent, teams, torch.cat(types, 1), placed, places, weights, seed)


def _stratified(people: int, markets: int, rng: np.random.Generator) -> tuple[Tensor, Tensor]:
    cuts = (torch.arange(1, markets) + rng.uniform(-0.5, 0.5)).double() / markets
    inner = spread(cuts, RAREST / people, 1 - RAREST)
    # The chance that every rival lies above each edge.
    above = (1 - torch.cat([inner.new_zeros(1), inner, inner.new_ones(1)])) ** people
    weights = -above.diff()
    lowest = 1 - (above[1:] + weights * uniform(rng, markets)) ** (1 / people)
    rest = lowest[:, None] + (1 - lowest[:, None]) * sobol(rng, markets, people)[:, 1:]
    quantiles = torch.cat([lowest[:, None], rest], 1).numpy()
    return torch.from_numpy(rng.permuted(quantiles, axis=1)), weights
