"""Markets as one agent meets them: the rivals' types and bids are drawn, and its own are open."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.market.crowd import Crowd
from cope_abm.market.game import Game
from cope_abm.market.lots import Lots
from cope_abm.market.play import MOST_BIDS
from cope_abm.market.strategy import Response, View
from cope_abm.market.uniform import shuffled_columns, sobol, spread, uniform
from cope_abm.mechanisms import Contracts

RAREST = 5e-4  # the strata of the lowest rival's quantile reach this near to 0 and to 1


@dataclass(frozen=True)
class Rivals:
    """Everyone but one agent, once the contracts are out. No decision may read it."""

    crowd: Crowd
    view: View  # [n, their seats]
    order: Tensor  # [n, all seats]: in which the mechanism sees the agent's names and then them

    @cached_property
    def response(self) -> Response:
        return self.crowd.response_to(self.view)


@dataclass(frozen=True)
class Situations:
    """What an agent knows [n, names], and the rest of each market if its pay depends on that."""

    view: View
    rivals: Rivals | None = None

    def __len__(self) -> int:
        return len(self.view.types)

    def __getitem__(self, rows: Any) -> "Situations":
        rivals = self.rivals
        return Situations(
            self.view[rows], rivals and Rivals(rivals.crowd, rivals.view[rows], rivals.order[rows])
        )


@dataclass(frozen=True)
class Markets:
    """A weighted sample. Every bid of the agent meets the same rivals, order and lots in it."""

    game: Game
    rivals: Crowd
    types: Tensor  # [markets, the rivals' seats]
    bids: Tensor  # the same
    order: Tensor  # [markets, all seats]
    lots: Lots
    weights: Tensor  # [markets], which add up to 1

    @classmethod
    def draw(
        cls,
        game: Game,
        rivals: Crowd,
        names: int,
        count: int,
        rng: np.random.Generator,
        tails: bool,
    ) -> Self:
        """So many markets, without bias, for an agent with so many `names`.

        With `tails` they are stratified by the lowest of the rivals' quantiles, far into both
        tails: a costly type wins only in the rare markets where all rivals are costlier.
        """
        if tails and rivals.people and game.mechanism.takes_bids:
            quantiles, weights = _stratified(rivals.people, count, rng)
        else:
            quantiles = sobol(rng, count, rivals.people)
            weights = torch.full((count,), 1 / count, dtype=torch.float64)
        with torch.no_grad():
            types = rivals.types_at(quantiles)
            bids = rivals.placed_bids(types)
        order = shuffled_columns(rng, count, names + types.shape[1])
        return cls(game, rivals, types, bids, order, Lots.draw(count, rng), weights)

    def __len__(self) -> int:
        return len(self.weights)

    def part(self, rows: Tensor, weights: Tensor) -> Self:
        """Some of the markets, which stand for all with these `weights`."""
        kept = {name: getattr(self, name)[rows] for name in ("types", "bids", "order", "lots")}
        return replace(self, **kept, weights=weights)

    def with_lots(self, count: int) -> Self:
        """Each market so many times, with successive lots. That evens out the mechanism's luck."""
        rows = torch.arange(len(self)).repeat(count)
        many = self.part(rows, self.weights[rows] / count)
        return replace(many, lots=self.lots.times(count).rows(count, len(self)))

    def mean(self, values: Tensor) -> Tensor:
        """The expectation over the first axis."""
        return torch.tensordot(self.weights, values, 1)

    def offers(self, bids: Tensor) -> Contracts:
        """The agent's contracts [markets, ..., names] for each of its `bids` [..., names]."""
        names = bids.shape[-1]
        flat = bids.reshape(-1, names)
        found = self.game.offers(flat[:, 0], *self._seated) if names == 1 else None
        found = found or self._tables(flat, slice(names))
        return found.map(lambda term: term.reshape(len(self), *bids.shape))

    def contracts(self, rows: Tensor, bids: Tensor) -> Contracts:
        """Everyone's contracts [n, all seats] in the markets `rows` [n] after `bids` [n, names]."""
        if self.game.draws_by_row:
            distinct, which = bids.unique(dim=0, return_inverse=True)
            return self._tables(distinct, slice(None))[rows, which]
        table = torch.cat([bids, self.bids[rows]], 1)
        return self.game.contracts(table, self.order[rows], self.lots[rows])

    def rivals_after(self, rows: Tensor, bids: Tensor) -> Rivals:
        """For the same arguments."""
        contracts = self.contracts(rows, bids)[:, bids.shape[1] :]
        view = View(self.types[rows], self.bids[rows], contracts)
        return Rivals(self.rivals, view, self.order[rows])

    def _tables(self, bids: Tensor, seats: slice) -> Contracts:
        """The contracts [markets, B, `seats`] for `bids` [B, names]."""
        markets, names, parts = len(self), bids.shape[1], []
        together = 1 if self.game.draws_by_row else max(1, MOST_BIDS // self.order.numel())
        places = self.order.argsort(1)[:, None]  # of each seat among the mechanism's columns
        seated = torch.cat([self.bids.new_zeros(markets, names), self.bids], 1).gather(
            1, self.order
        )
        for some in bids.split(together):
            own, wanted = (places[..., x].expand(-1, len(some), -1) for x in (slice(names), seats))
            table = seated[:, None].repeat(1, len(some), 1).scatter_(2, own, some.expand(own.shape))
            lots = self.lots[:, None].rows(markets, len(some))
            terms = self.game.contracts(table.flatten(0, 1), seed=lots)
            parts.append(Contracts(*(t.reshape(table.shape).gather(2, wanted) for t in terms)))
        return Contracts.cat(parts, 1)

    @cached_property
    def _seated(self) -> tuple[Tensor, Tensor]:
        """The rivals' bids in the mechanism's order, and the column [markets] of one agent."""
        rivals = self.order[self.order > 0].view(self.bids.shape) - 1
        return self.bids.gather(1, rivals), self.order.argmin(1)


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
