"""The expected payoff of a type under its present play and under a deviation."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.response import best_response
from cope_abm.market import Bidder
from cope_abm.market.draws import sobol, uniform
from cope_abm.market.payoff import Reporter
from cope_abm.market.rivals import Rivals, draw_rivals
from cope_abm.mechanisms import Contracts

OBSERVATIONS = 4
FINE_NODES = 128
ROWS = 1 << 16  # pairs of a market and a bid held at once


@dataclass(frozen=True)
class Sample:
    """Fresh markets for one agent. Every play is scored on the same rivals and the same noise."""

    agent: Bidder
    rivals: Rivals
    noise: Tensor  # [2, OBSERVATIONS, markets, 1]: quantiles of the truth and of the observation
    shift: Tensor  # [markets, 1]

    @staticmethod
    def draw(agent: Bidder, markets: int, rng: np.random.Generator) -> "Sample":
        noise = sobol(rng, OBSERVATIONS * markets, 2).T.reshape(2, markets, OBSERVATIONS, 1)
        rivals = draw_rivals(agent, markets, rng)
        return Sample(agent, rivals, noise.transpose(1, 2), uniform(rng, markets, 1))

    def searched_values(self, types: Tensor, bids: Tensor) -> Tensor:
        """The best payoff [B, types] from `bids` [B, types or 1], as the search itself rates it."""
        values = []
        for part in bids.split(max(1, ROWS // (len(self.shift) * len(types)))):
            offers = self.rivals.offers(part[..., None])
            hired = offers.hired.expand(-1, -1, len(types), 1)[..., 0]
            rows = _Rows(self, types, offers, hired)
            best = best_response(self.agent.payoff, rows.types, rows.contracts)
            values.append(rows.mean(best.value * best.accept))
        return torch.cat(values)

    def deviation(self, types: Tensor, bids: Tensor) -> dict[str, Tensor]:
        """Expectations [types] when each type makes its bid and then responds best."""
        rows = self._rows(types, bids)
        best = best_response(self.agent.payoff, rows.types, rows.contracts)
        value = rows.value(best.effort, best.reporter(self.agent.signal))
        terms = {"value": value, "effort": best.effort, "requested": rows.contracts.effort}
        if best.offset is not None and best.slope is not None:
            terms |= {"offset": best.offset, "slope": best.slope}
        means = {name: rows.mean(x.where(best.accept, 0.0)) for name, x in terms.items()}
        return means | {
            "accepted": rows.mean(best.accept),
            "hired": rows.mean(rows.contracts.hired),
        }

    def present(self, types: Tensor) -> Tensor:
        """The payoff [types] of the agent's own strategy."""
        agent = self.agent
        rows = self._rows(types, agent.placed_bids(types[:, None])[:, 0])
        own = rows.types, rows.contracts
        honest = type(agent).report is Bidder.report or agent.game.mechanism.verifies_work
        reporter = None if honest else lambda q, y: agent.sent_report(*own, q, y)
        value = rows.value(agent.exerted_effort(*own), reporter)
        return rows.mean(value.where(agent.acceptance(*own), 0.0))

    def stake(self, types: Tensor) -> Tensor:
        """The money that changes hands [types] in truthful play: cost plus absolute profit."""
        game = self.agent.game
        rows = self._rows(types, game.truthful_bids(types))
        effort, fee, penalty, bonus = rows.contracts
        cost = game.economy.cost(effort, rows.types)
        return rows.mean(
            cost + (fee + bonus - penalty * game.economy.signal.risk(effort) - cost).abs()
        )

    def _rows(self, types: Tensor, bids: Tensor) -> "_Rows":
        offers = self.rivals.offers(bids[:, None])
        return _Rows(self, types, offers, offers.hired[..., 0])


class _Rows:
    """The offered contracts among [markets, ..., types], as rows [n, 1]."""

    def __init__(self, sample: Sample, types: Tensor, offers: Contracts, hired: Tensor) -> None:
        self.sample, self.shape = sample, hired.shape
        self.index = hired.flatten().nonzero()[:, 0]
        self.types = self._pick(types[:, None])
        self.contracts = offers.map(self._pick)

    def _pick(self, values: Tensor) -> Tensor:
        return values.expand(*self.shape, 1).reshape(-1).index_select(0, self.index)[:, None]

    @cached_property
    def market(self) -> Tensor:
        return self.index // self.shape[1:].numel()

    def mean(self, values: Tensor) -> Tensor:
        full = torch.zeros(self.shape.numel(), dtype=torch.float64)
        full.index_copy_(0, self.index, values[:, 0].double())
        return self.sample.rivals.mean(full.view(self.shape))

    def value(self, effort: Tensor, reporter: Reporter | None) -> Tensor:
        """An unbiased estimate, on random nodes that no search has seen."""
        payoff, sample = self.sample.agent.payoff, self.sample
        economy, seen = payoff.game.economy, None
        if reporter is not None or not (payoff.closed_form or payoff.symmetric):
            truth = economy.signal.prior(sample.noise[0])[:, self.market]
            drawn = payoff.observe(truth, effort, sample.noise[1][:, self.market])
            seen = drawn, torch.tensor(1 / OBSERVATIONS, dtype=torch.float64)
        cost, shift = economy.cost(effort, self.types), sample.shift[self.market]
        return payoff.expected(self.contracts, cost, effort, reporter, FINE_NODES, shift, seen)
