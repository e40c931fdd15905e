"""The payoff of a play in sampled markets: as the search expects it, and as it is measured.

A payoff is money: for an agent who minds risk, the certainty equivalent of all that it cannot
foresee, which is everything but its own type.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.responders.response import DeviationSet, Offers, Respond, Responder, Response
from cope_abm.audit.sampling.nodes import Nodes
from cope_abm.economy.numerics import leading
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import BiddingOpponents, draw_opponents
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.evaluators import PlainScore
from cope_abm.market.payoff import Payoff

ROWS = 1 << 16  # pairs of a market and a bid held at once

Means = dict[str, Tensor]
"""A play's payoff and conduct by name, each a mean [types] over markets."""


@dataclass(frozen=True)
class Play:
    """A bid [types] for each audited type, and the response to whatever contract follows."""

    bids: Tensor
    respond: Respond


def present_play(agent: Bidder, types: Tensor) -> Play:
    """What the agent does now."""

    def respond(types: Tensor, offers: Offers) -> Response:
        contracts = offers.contracts

        def report(effort: Tensor, seen: Tensor) -> Tensor:
            return agent.sent_report(types, contracts, effort.expand_as(seen), seen)

        accept, effort = agent.acceptance(types, contracts), agent.exerted_effort(types, contracts)
        return Response(accept, effort, None if agent.reports_honestly else report)

    return Play(agent.placed_bids(types[:, None])[:, 0], respond)


def truthful_play(agent: Bidder, types: Tensor) -> Play:
    """The true bid, then the requested effort and an honest report under every contract."""
    game = agent.game
    bids = game.truthful_bids(types) if game.mechanism.takes_bids else agent.placed_bids(types)
    return Play(bids, lambda _, offers: Response(offers.contracts.hired, offers.contracts.effort))


def responding(bids: Tensor, responder: Responder, deviations: DeviationSet) -> Play:
    """`bids`, followed by the best response in the decisions that are `deviations`."""
    return Play(bids, lambda types, offers: responder.best(types, offers, deviations)[0])


def declining_from(cheapest: float, play: Play) -> Play:
    """`play`, except that the type `cheapest` and all costlier ones decline every contract."""

    def respond(types: Tensor, offers: Offers) -> Response:
        response = play.respond(types, offers)
        return replace(response, accept=response.accept & (types < cheapest))

    return Play(play.bids, respond)


def payoffs_in(payoff: Payoff, samples: Sequence[Sequence[Means]]) -> Tensor:
    """Each play's payoff [plays, samples, types]. The mean over the samples is the estimate."""
    plays = (
        torch.stack([means["payoff"] for means in play]) for play in zip(*samples, strict=True)
    )
    return torch.stack([payoff.sure_amounts(play) for play in plays])


def gains_in(payoff: Payoff, samples: Sequence[Sequence[Means]]) -> Tensor:
    """What the second play gains over the first [samples, types]."""
    before, after = payoffs_in(payoff, samples)
    return after - before


@dataclass(frozen=True)
class Layout:
    """How a measurement shares its work between markets and the nodes for each contract in them."""

    observations: int = 4
    truths: int = 32
    turns: int = 1
    """The types take turns: each is played in only one of so many equal parts of the markets."""


PLAIN = Layout()


@dataclass(frozen=True)
class Sample:
    """Fresh markets for one agent: its opponents' types and bids, and the mechanism's seed."""

    agent: Bidder
    opponents: BiddingOpponents
    rng: np.random.Generator
    layout: Layout

    @staticmethod
    def draw(
        agent: Bidder, markets: int, rng: np.random.Generator, layout: Layout = PLAIN
    ) -> "Sample":
        # A part of the markets can stand for all of them only if they are equally likely.
        opponents = draw_opponents(agent, markets, rng, tails=layout.turns == 1)
        return Sample(agent, opponents, rng, layout)

    def rate(
        self, responder: Responder, deviations: DeviationSet, types: Tensor, bids: Tensor
    ) -> Tensor:
        """The payoff [B, types] that the search expects from `bids` [B, types or 1]."""
        values = []
        for part in bids.split(max(1, ROWS // (len(self.opponents.weights) * len(types)))):
            contracts = self.opponents.offers(part[..., None])
            rows = _Rows(contracts.hired.expand(-1, -1, len(types), 1)[..., 0])
            offers = Offers(rows.pick(part[..., None]), contracts.map(rows.pick))
            _, money = responder.best(rows.pick(types[:, None]), offers, deviations)
            money = rows.spread_out(money)
            chances = leading(self.opponents.weights, money[0])
            values.append(self.agent.payoff.certainty_equivalent(money, chances))
        return torch.cat(values)

    def measure(
        self, types: Tensor, plays: Sequence[Play], *, matched: bool = False
    ) -> list[Means]:
        """Each play's payoff and conduct [types], with no surrogate.

        All plays meet the same rivals, noise and random numbers, none of which a search has seen.
        The estimate is unbiased unless the others' noise is `matched`, as `Nodes` explains.
        """
        payoff, opponents, layout = self.agent.payoff, self.opponents, self.layout
        chances = self._chances(len(types))
        tables = [opponents.offers(play.bids[:, None]) for play in plays]
        hired = torch.stack([table.hired[..., 0] for table in tables]).any(0)
        rows = _Rows(hired & (chances > 0))
        own_types, markets = rows.pick(types[:, None]), rows.index // len(types)
        offers = [
            Offers(rows.pick(play.bids[:, None]), table.map(rows.pick))
            for play, table in zip(plays, tables, strict=True)
        ]
        count, width = opponents.placed.shape
        nodes = Nodes.draw(payoff, count, layout.observations, layout.truths, width, self.rng)
        nodes = replace(nodes.copies(markets, rows.index % len(types), self.rng), matched=matched)
        found: list[dict[str, list[Tensor]]] = [defaultdict(list) for _ in plays]
        for part in nodes.parts():
            theirs = nodes[part]
            for play, offered, columns in zip(plays, offers, found, strict=True):
                others = opponents.after_contracts(markets[part], offered.bids[part])
                played = _play_out(play, own_types[part], offered[part], others, theirs)
                for name, values in played.items():
                    columns[name].append(values.double().where(played["hired"], 0.0))

        def mean(name: str, parts: list[Tensor]) -> Tensor:
            table = rows.spread_out(torch.cat(parts))
            if name == "payoff":
                return payoff.certainty_equivalent(table, chances)
            return (chances * table).sum(0)

        return [{name: mean(name, parts) for name, parts in one.items()} for one in found]

    def _chances(self, types: int) -> Tensor:
        """The weight [markets, types] of each market for each type. It is 0 out of its turn."""
        markets = len(self.opponents.weights)
        turns = min(self.layout.turns, markets)
        part = torch.arange(markets)[:, None] * turns // markets
        chances = self.opponents.weights[:, None] * (part == torch.arange(types) % turns)
        return chances / chances.sum(0)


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
    play: Play, types: Tensor, offers: Offers, others: ContractedOpponents | None, nodes: Nodes
) -> dict[str, Tensor]:
    """The payoff from each contract [n, 1], and what the agent does about it.

    `offset` and `square` are the first two moments of report − estimate. `product`/`spread` is the
    slope of that on the estimate, with weights that keep far observations from deciding it.
    """
    payoff, game, contracts = nodes.payoff, nodes.payoff.game, offers.contracts
    signal, response = game.economy.signal, play.respond(types, offers)
    accept, effort = response.accept, response.effort
    cost = game.economy.cost(effort, types)
    bias = dict.fromkeys(["offset", "square", "product", "spread"], torch.zeros_like(cost))
    if isinstance(payoff.evaluator, PlainScore) and response.reporter is None:
        sure = mean = payoff.evaluator.honest_mean(contracts, effort)
    else:
        reporter = response.reporter or signal.estimate
        ahead = payoff.prospect(contracts, effort, reporter, nodes, others)
        mean = ahead.mean(ahead.payments)
        sure = payoff.sure_payment(ahead) if payoff.risk_aversion else mean
    if response.reporter is not None:  # both of these are in the report space's widths
        estimate, space = signal.estimate(effort, ahead.seen), game.report_space
        lie = space.gap(ahead.reports, estimate) / space.width(effort)
        news = space.gap(estimate, space.centre) / space.width(effort)
        moments = lie, lie**2, lie * news / (1 + news**2), news**2 / (1 + news**2)
        bias = {name: (ahead.weights * x).sum(0) for name, x in zip(bias, moments, strict=True)}
    conduct = {"effort": effort, "requested": contracts.effort, "cost": cost, "profit": mean - cost}
    return {
        "payoff": (sure - cost).where(accept, -game.decline_fee),
        "hired": contracts.hired,
        "accepted": accept,
        **{name: x.where(accept, 0.0) for name, x in (conduct | bias).items()},
    }
