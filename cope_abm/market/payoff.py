"""What a strategy earns against fixed others: the one integral over all that it does not know.

    value(θ) = E over the rivals' bids [ E over its observations [ E over the truths and the
               rivals' reports [ u(payment − cost) ] ] ]

`Markets` are the draws of the outer mean, and `Nodes` those of the inner two. The innermost is
the evaluator's. The result is differentiable in the efforts and the reports wherever the cost,
the signal and the payment are.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy.numerics import quantile_of, tensor
from cope_abm.market.crowd import Crowd
from cope_abm.market.evaluators import evaluators_for
from cope_abm.market.evaluators.base import Evaluator, Observed, Outlook
from cope_abm.market.evaluators.closed_forms import ClosedForm
from cope_abm.market.game import Game
from cope_abm.market.markets import Markets, Situations
from cope_abm.market.nodes import Layout, Nodes
from cope_abm.market.strategy import Reporter, Response, Role, Strategy, View
from cope_abm.market.utility import Utility
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import SEEDS

MOST_OBSERVATIONS = 1 << 18  # that a strategy answers in one call


@dataclass(frozen=True)
class Sample:
    """Fresh draws for an agent of each of `types` [types, 1]: markets, and nodes in each."""

    types: Tensor
    markets: Markets
    layout: Layout
    seed: int

    @cached_property
    def nodes(self) -> Nodes:
        count = len(self.types) * len(self.markets)
        return Nodes.draw(self.layout, count, np.random.default_rng(self.seed))


@dataclass(frozen=True)
class Prospect:
    """All that may come of some work: observations, their reports, and payments with chances."""

    observed: Observed
    reports: Tensor  # [O, ..., n, names, questions]
    payments: Tensor  # [cases, O, ..., n, names]
    chances: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """The expectation of `values`, which are shaped like the payments."""
        return (self.observed.weights * (self.chances * values).sum(0)).sum(0)

    def sure(self, utility: Utility) -> Tensor:
        """The certainty equivalent of the payments."""
        return utility.sure(utility.sure(self.payments, self.chances), self.observed.weights)


@dataclass(frozen=True)
class Payoff:
    """For an agent in this `role`, among these `rivals`."""

    role: Role
    rivals: Crowd
    evaluator: Evaluator

    @staticmethod
    def all_for(strategy: Strategy, rivals: Crowd, *, alike: bool = False) -> list["Payoff"]:
        """For the seat of `strategy`: one for each evaluator that can serve, the fastest first.

        `alike` promises that no other play will be valued that treats the questions unlike.
        """
        game, role = strategy.game, strategy.role
        alike = alike or game.one_question_serves(role.utility.risk_aversion)
        alike = alike and strategy.treats_questions_alike and rivals.treats_questions_alike
        found = evaluators_for(game, role.utility.risk_aversion, whole=not alike)
        return [Payoff(role, rivals, evaluator) for evaluator in found]

    @property
    def game(self) -> Game:
        return self.evaluator.game

    @property
    def utility(self) -> Utility:
        return self.role.utility

    @property
    def questions(self) -> int:
        """How many are played out."""
        return self.evaluator.questions

    @property
    def declining(self) -> float:
        """The utility of declining a contract."""
        return float(self.utility(tensor([-self.game.decline_fee])))

    def forgiving(self) -> Self:
        """The same, where a report for which the payment is undefined is ruinous, not an error."""
        game = replace(self.game, forgiving=True)
        return replace(self, evaluator=replace(self.evaluator, game=game))

    # A whole strategy.

    def value(self, strategy: Strategy, sample: Sample) -> Tensor:
        """What each type of the `sample` earns [types], as a certainty equivalent in money."""
        rows, situations = self.hired(strategy, sample)
        money = sample.types.new_zeros(len(sample.types) * len(sample.markets))
        step = max(1, MOST_OBSERVATIONS // (sample.layout.observations * self.questions))
        for block in (slice(start, start + step) for start in range(0, len(rows), step)):
            some = situations[block]
            response = strategy.response_to(some.view)
            if isinstance(self.evaluator, ClosedForm) and response.reporter is None:
                paid = self.evaluator.honest_mean(some.view.contracts, response.efforts)
            else:
                paid = self._sure_payments(some, response, sample.nodes[rows[block]])
            earned = paid - self.game.cost(response.efforts, some.view.types)
            money[rows[block]] = earned.where(response.accept, -self.game.decline_fee)[:, 0]
        by_market = money.view(len(sample.types), -1).T
        return self.utility.sure(by_market, sample.markets.weights[:, None])

    def hired(self, strategy: Strategy, sample: Sample) -> tuple[Tensor, Situations]:
        """The pairs of a type and a market in which it gets a contract, and their situations."""
        types, markets = sample.types, sample.markets
        bids = strategy.placed_bids(types)
        offers = markets.offers(bids).map(lambda term: term.transpose(0, 1))
        own, market = offers.hired[..., 0].nonzero(as_tuple=True)
        found = self.situations(markets, market, types[own], bids[own], offers[own, market])
        return own * len(markets) + market, found

    def _sure_payments(self, situations: Situations, response: Response, nodes: Nodes) -> Tensor:
        """The certainty equivalent [n, 1] of a `prospect`, whose truths are taken in parts."""
        observed = self.observe(response.efforts, nodes)
        reports = response.reports(self.game.economy.signal, response.efforts, observed.seen)
        paid = []
        for part in nodes.parts():
            outlook = self.outlook(situations[part], observed[part], nodes[part])
            paid.append(self.utility.sure(outlook.pay(reports[:, part]), outlook.chances))
        return self.utility.sure(torch.cat(paid, 1), observed.weights)

    # The work under given contracts.

    def prospect(
        self, situations: Situations, efforts: Tensor, reporter: Reporter | None, nodes: Nodes
    ) -> Prospect:
        """What may come of accepting, exerting `efforts` and reporting by `reporter`."""
        observed = self.observe(efforts, nodes)
        reports = (reporter or self.game.economy.signal.estimate)(efforts, observed.seen)
        outlook = self.outlook(situations, observed, nodes)
        return Prospect(observed, reports, outlook.pay(reports), outlook.chances)

    def observe(self, efforts: Tensor, nodes: Nodes) -> Observed:
        """What `efforts` [..., n, names, questions] may let the agent see."""
        game, signal, pools = self.game, self.game.economy.signal, self.role.pools
        known = efforts.sum(-2, keepdim=True) if pools else efforts
        some = game.at_least_some(known)
        if nodes.layout.gauss:
            seen, weights = signal.observation_nodes(some, nodes.layout.gauss)
            weights = weights[..., 0]
        elif nodes.forward or (self.evaluator.needs_others and known.shape[-2] > 1):
            x = signal.prior(nodes.own[..., :1, :])
            seen = signal.observe(x, some, nodes.own[..., 1 : 1 + known.shape[-2], :])
            weights = tensor([1 / len(seen)]).expand(len(seen))[:, None, None]
        else:
            scores, weights = nodes.own_scores
            seen = signal.marginal_observation(some, quantile_of(scores), nodes.own[..., 1:2, :])
        observed = self.having_seen(efforts, signal.seen_after(known, seen), weights)
        return replace(observed, x=x) if nodes.forward else observed

    def having_seen(self, efforts: Tensor, seen: Tensor, weights: Tensor) -> Observed:
        """Names that pool have all `seen` the same, and with all their efforts."""
        if not self.role.pools:
            return Observed(efforts, seen, weights)
        total = efforts.sum(-2, keepdim=True)
        each = seen.expand(*seen.shape[:-2], self.role.names, -1)
        return Observed(total, each, weights, together=(total, seen))

    def outlook(self, situations: Situations, observed: Observed, nodes: Nodes) -> Outlook:
        """The payments that may follow any reports. A name without a contract gets nothing."""
        found = self.evaluator.outlook(situations, observed, nodes)
        hired = situations.view.contracts.hired
        if self.role.names == 1:
            return found
        return Outlook(lambda reports: found.pay(reports) * hired, found.chances)

    # The draws.

    def markets(self, count: int, rng: np.random.Generator, *, tails: bool = True) -> Markets:
        return Markets.draw(self.game, self.rivals, self.role.names, count, rng, tails)

    def situations(
        self, markets: Markets, rows: Tensor, types: Tensor, bids: Tensor, contracts: Contracts
    ) -> Situations:
        """Those in which `bids` [n, names] have won `contracts`, in the markets `rows` [n]."""
        needed = self.evaluator.needs_others and len(rows)
        return Situations(
            View(types, bids, contracts), markets.rivals_after(rows, bids) if needed else None
        )

    def layout(
        self, observations: float, truths: int, *, smooth: bool = False, **options: bool
    ) -> Layout:
        """About so many nodes. For `smooth` reporters, Gauss's few observations may do instead."""
        evaluator = self.evaluator
        gauss = evaluator.gauss_nodes if smooth and self.questions == 1 else 0
        count = 1 if gauss else 1 << round(math.log2(max(observations, 1)))
        others = self.rivals.people if evaluator.needs_others else 0
        return Layout(
            count,
            min(truths, 2) if evaluator.exact else truths,
            self.questions,
            self.role.names,
            others,
            gauss,
            **options,
        )

    def sample(
        self, types: Tensor, markets: Markets, layout: Layout, rng: np.random.Generator
    ) -> Sample:
        return Sample(types[:, None], markets, layout, int(rng.integers(SEEDS)))
