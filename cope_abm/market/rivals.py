"""The rest of the market, as one agent sees it before it bids."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import Gaussian
from cope_abm.economy.numerics import leading
from cope_abm.market.bidder import Bidder
from cope_abm.market.draws import sobol, spread, uniform
from cope_abm.market.lots import SEEDS
from cope_abm.market.others import Others
from cope_abm.mechanisms import Contracts

RAREST = 5e-4  # the strata of the lowest rival's quantile reach this near to 0 and to 1
# A learner's report is tabulated at observations a quarter of a standard deviation apart.
TABLE_POINTS, TABLE_REACH = 33, 4.0


@dataclass(frozen=True)
class Rivals:
    """A weighted sample of markets without the agent. The weights [markets] add up to 1."""

    agent: Bidder
    teams: dict[Bidder, int]  # how many rivals play each leader's strategy, in column order
    types: Tensor  # [markets, others]
    placed: Tensor  # their bids, in the same columns
    places: (
        Tensor  # [markets, bidders]: where the mechanism sees the agent's names, then each rival
    )
    weights: Tensor
    lots: int  # every bid of the agent meets the same lots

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
        rival = self.order[self.order >= self.agent.names] - self.agent.names
        return self.placed.gather(1, rival.view(self.placed.shape))

    def offers(self, bids: Tensor) -> Contracts:
        """The agent's contracts [markets, ..., names] for each of its `bids` [..., names]."""
        flat = bids.reshape(-1, self.agent.names)
        contracts = self.agent.game.offers(flat, self.bids, self.seats, self.lots)
        return contracts.map(lambda term: term.reshape(len(self.bids), *bids.shape))

    def others(self, markets: Tensor, bids: Tensor) -> Others:
        """How the rivals in `markets` [n] answer their contracts after `bids` [n, names]."""
        types = self.types[markets]
        contracts = self._all_contracts(markets, bids)[:, self.agent.names :]
        accepted, efforts = torch.zeros_like(types, dtype=torch.bool), torch.zeros_like(types)
        for leader, columns in self._columns():
            own = types[:, columns], contracts[:, columns]
            accepted[:, columns] = leader.acceptance(*own)
            efforts[:, columns] = leader.exerted_effort(*own)
        return Others(
            types, contracts, accepted, efforts * accepted, self.order[markets], self._reports
        )

    def mean(self, values: Tensor) -> Tensor:
        """The expectation over the first axis."""
        return torch.tensordot(self.weights, values, 1)

    def _columns(self) -> Iterator[tuple[Bidder, Tensor]]:
        """Each leader, with the columns [rivals, names] of those who play its strategy."""
        start = 0
        for leader, count in self.teams.items():
            yield leader, start + torch.arange(count * leader.names).view(count, -1)
            start += count * leader.names

    def _all_contracts(self, markets: Tensor, bids: Tensor) -> Contracts:
        game = self.agent.game
        if not game.contracts_draw_lots:
            return game.contracts(torch.cat([bids, self.placed[markets]], 1), self.order[markets])
        # Lots fall by position, so each bid is played in the whole sample, as `offers` plays it.
        distinct, which = bids.unique(dim=0, return_inverse=True)
        terms = torch.empty(4, len(bids), self.order.shape[1], dtype=torch.float64)
        for number, bid in enumerate(distinct):
            table = torch.cat([bid.expand(len(self.placed), -1), self.placed], 1)
            contracts = game.contracts(table, self.order, self.lots)[markets[which == number]]
            terms[:, which == number] = torch.stack(list(contracts))
        return Contracts(*terms)

    def _reports(self, others: Others, x: Tensor, noise: Tensor) -> Tensor:
        signal, parts = self.agent.signal, [noise[..., :0]]
        for leader, columns in self._columns():
            efforts = others.efforts[:, columns]
            own = others.types[:, columns], others.contracts[:, columns]
            own_noise = noise[..., columns[:, : leader.people]]
            seen = leader.payoff.observe(x[..., None], efforts, own_noise)
            if type(leader).report is Bidder.report and not leader.pools:
                reports = signal.estimate(efforts, seen)
            elif _is_smooth(leader) and seen.numel() >= 2 * TABLE_POINTS * efforts.numel():
                reports = _interpolated_reports(leader, *own, efforts, seen)
            else:
                reports = leader.sent_report(*own, *leader.evidence(efforts.expand_as(seen), seen))
            parts.append(reports.flatten(-2))
        return torch.cat(parts, -1).where(others.accepted, signal.mean)


def _is_smooth(leader: Bidder) -> bool:
    """Whether its report is a trained policy of one observation that varies continuously."""
    return leader.learns and not leader.pools and isinstance(leader.signal, Gaussian)


def _interpolated_reports(
    leader: Bidder, types: Tensor, contracts: Contracts, efforts: Tensor, seen: Tensor
) -> Tensor:
    """Reports for many observations `seen` [..., n, rivals, names], from the policy at a few."""
    signal, step = leader.signal, 2 * TABLE_REACH / (TABLE_POINTS - 1)
    unit = signal.observation_sd(leader.payoff.at_least_some(efforts))
    scores = torch.linspace(-TABLE_REACH, TABLE_REACH, TABLE_POINTS, dtype=torch.float64)
    grid = signal.mean + unit * leading(scores, efforts)
    table = leader.sent_report(types, contracts, efforts.expand_as(grid), grid)
    place = ((seen - signal.mean) / (unit * step) + TABLE_POINTS // 2).flatten(0, -4)
    below = place.long().clamp(0, TABLE_POINTS - 2)
    reports = torch.lerp(table.gather(0, below), table.gather(0, below + 1), place - below)
    return reports.view(seen.shape)


def draw_rivals(
    agent: Bidder, markets: int, rng: np.random.Generator, *, tails: bool = True
) -> Rivals:
    """Sample the others' bids under their present strategies, without bias.

    The sample is stratified by the lowest of the rivals' type quantiles, with strata that reach
    far into both tails: a costly type wins only in the rare markets where all rivals are costlier.
    Without `tails`, or without bids, all markets have the same weight instead.
    """
    teams = Counter(other.leader for other in agent.model.bidders if other is not agent)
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
    lots = int(rng.integers(SEEDS))
    return Rivals(agent, dict(teams), torch.cat(types, 1), placed, places, weights, lots)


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
