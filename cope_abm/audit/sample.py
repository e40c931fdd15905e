"""The payoff of a play in sampled markets: as the search expects it, and as it is measured."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.nodes import Nodes
from cope_abm.audit.response import Free, Respond, Responder, Response
from cope_abm.market import Bidder
from cope_abm.market.others import Others
from cope_abm.market.rivals import Rivals, draw_rivals
from cope_abm.mechanisms import Contracts

ROWS = 1 << 16  # pairs of a market and a bid held at once
OBSERVATIONS, TRUTHS = 4, 32  # nodes for one contract; there are many contracts

Means = dict[str, Tensor]
"""A play's payoff and conduct by name, each a mean [types] over markets."""


@dataclass(frozen=True)
class Play:
    """A bid [types] for each audited type, and the response to whatever contract follows."""

    bids: Tensor
    respond: Respond


def present_play(agent: Bidder, types: Tensor) -> Play:
    """What the agent does now."""
    honest = type(agent).report is Bidder.report or agent.game.mechanism.verifies_work

    def respond(types: Tensor, contracts: Contracts) -> Response:
        def report(effort: Tensor, seen: Tensor) -> Tensor:
            return agent.sent_report(types, contracts, effort.expand_as(seen), seen)

        accept, effort = agent.acceptance(types, contracts), agent.exerted_effort(types, contracts)
        return Response(accept, effort, None if honest else report)

    return Play(agent.placed_bids(types[:, None])[:, 0], respond)


def responding(bids: Tensor, responder: Responder, free: Free) -> Play:
    """`bids`, followed by the best response in the decisions that are `free`."""
    return Play(bids, lambda types, contracts: responder.best(types, contracts, free)[0])


@dataclass(frozen=True)
class Sample:
    """Fresh markets for one agent."""

    agent: Bidder
    rivals: Rivals
    rng: np.random.Generator

    @staticmethod
    def draw(agent: Bidder, markets: int, rng: np.random.Generator) -> "Sample":
        return Sample(agent, draw_rivals(agent, markets, rng), rng)

    def rate(self, responder: Responder, free: Free, types: Tensor, bids: Tensor) -> Tensor:
        """The payoff [B, types] that the search expects from `bids` [B, types or 1]."""
        values = []
        for part in bids.split(max(1, ROWS // (len(self.rivals.weights) * len(types)))):
            offers = self.rivals.offers(part[..., None])
            rows = _Rows(offers.hired.expand(-1, -1, len(types), 1)[..., 0])
            _, value = responder.best(rows.pick(types[:, None]), offers.map(rows.pick), free)
            values.append(self.rivals.mean(rows.spread_out(value)))
        return torch.cat(values)

    def measure(self, types: Tensor, plays: Sequence[Play]) -> list[Means]:
        """Unbiased means [types] of each play's payoff and conduct.

        All plays meet the same rivals, noise and lots, none of which a search has seen.
        """
        payoff, rivals = self.agent.payoff, self.rivals
        offers = [rivals.offers(play.bids[:, None]) for play in plays]
        rows = _Rows(torch.stack([one.hired[..., 0] for one in offers]).any(0))
        own_types, markets = rows.pick(types[:, None]), rows.index // len(types)
        count, width = rivals.placed.shape
        nodes = Nodes.draw(payoff, count, OBSERVATIONS, TRUTHS, width, self.rng)
        nodes = nodes.copies(markets, rows.index % len(types), self.rng)
        found = []
        for play, offered in zip(plays, offers, strict=True):
            contracts, bids = offered.map(rows.pick), rows.pick(play.bids[:, None])
            columns = defaultdict(list)
            for part in nodes.parts():
                others = rivals.others(markets[part], bids[part]) if payoff.needs_others else None
                situation = own_types[part], contracts[part], others
                for name, values in _play_out(play, *situation, nodes[part]).items():
                    columns[name].append(values.double().where(contracts[part].hired, 0.0))
            found.append(
                {k: rivals.mean(rows.spread_out(torch.cat(v))) for k, v in columns.items()}
            )
        return found


class _Rows:
    """The entries of a table [markets, ..., types] where `wanted`, as rows [n, 1]."""

    def __init__(self, wanted: Tensor) -> None:
        found = wanted.flatten().nonzero()[:, 0]
        self.shape, self.idle = wanted.shape, len(found) == 0
        self.index = found.new_zeros(1) if self.idle else found  # spares callers the empty case

    def pick(self, values: Tensor) -> Tensor:
        return values.expand(*self.shape, 1).reshape(-1).index_select(0, self.index)[:, None]

    def spread_out(self, values: Tensor) -> Tensor:
        table = torch.zeros(self.shape.numel(), dtype=torch.float64)
        if not self.idle:
            table.index_copy_(0, self.index, values[:, 0])
        return table.view(self.shape)


def _play_out(
    play: Play, types: Tensor, contracts: Contracts, others: Others | None, nodes: Nodes
) -> dict[str, Tensor]:
    """The payoff from each contract [n, 1], and what the agent does about it."""
    payoff, economy = nodes.payoff, nodes.payoff.game.economy
    signal, response = economy.signal, play.respond(types, contracts)
    accept, effort, cost = response.accept, response.effort, economy.cost(response.effort, types)
    slant = dict.fromkeys(["offset", "square", "product", "spread"], torch.zeros_like(cost))
    if payoff.closed_form and response.reporter is None:
        value = profit = payoff.expected(contracts, cost, effort)
    else:
        seen = nodes.observe(effort)
        estimate = signal.estimate(effort, seen)
        report = estimate if response.reporter is None else response.reporter(effort, seen)
        paid, chances = payoff.payments(nodes.outlook(effort, seen, others), contracts, report)
        value = profit = (chances * paid).sum(0).mean(0) - cost
        if payoff.risk_aversion:
            value = (chances * payoff.utility(paid - cost)).sum(0).mean(0)
    if response.reporter is not None:  # both of these are in posterior standard deviations
        width = signal.sd * (1 + effort / signal.prior_effort).rsqrt()
        lie, news = (report - estimate) / width, (estimate - signal.mean) / width
        moments = lie, lie**2, lie * news / (1 + news**2), news**2 / (1 + news**2)
        slant = {name: x.mean(0) for name, x in zip(slant, moments, strict=True)}
    conduct = {"effort": effort, "requested": contracts.effort, "cost": cost, "profit": profit}
    return {
        "payoff": value.where(accept, payoff.declining),
        "hired": contracts.hired,
        "accepted": accept,
        **{name: x.where(accept, 0.0) for name, x in (conduct | slant).items()},
    }
