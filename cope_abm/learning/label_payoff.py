"""The payoff of an effort and of chances for the labels, with gradients in both."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from cope_abm.economy.labels import label_at, labels_of
from cope_abm.economy.numerics import leading
from cope_abm.market import Bidder
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.guard import call
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.overriding import stands_for
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import View
from cope_abm.mechanisms import Contracts

ChanceRule = Callable[[Tensor, Contracts, Tensor, Tensor], Tensor]
"""(types, contracts, effort, label seen) -> the chances [..., L] of the reports."""


class LabelPayoff:
    """E[u(payment − cost)] at each of the `nodes` [O, n], which draw x before anything is seen.

    A map holds the chance σ(r | s) of each report for each label seen. On a question whose truth is
    x, the agent so reports r with the chance

        p(r) = Σₛ P(s | x, effort)·σ(r | s).

    One question at each node is tried with every report r, which earns V(r), while the others' are
    drawn from p. The payoff is Σ p(r)·V(r). All m questions move with p, so its gradient is
    m·Σ V(r)·∇p(r). No payment is differentiated, and none need be linear.
    """

    def __init__(self, payoff: Payoff, situations: Situations, nodes: Nodes) -> None:
        self.signal, self.utility = labels_of(payoff.game.economy.signal), payoff.utility
        x, self.noise = self.signal.prior(nodes.own[..., :1, :]), nodes.own[..., 1:, :]
        self.x, (count, cases, _, questions) = x.long(), x.shape
        self.outlook = payoff.outlook(situations, Observed(x, x, x=x), nodes)
        turn = torch.arange(count)[:, None] + torch.arange(cases)
        self.tried = one_hot(turn % questions, questions)[..., None, :].bool()

    def __call__(self, effort: Tensor, maps: Tensor, cost: Tensor) -> Tensor:
        """[O, n, 1], for the `effort` and its `cost` [n, 1], and `maps` [n, 1, L, L]."""
        by_truth = (self.signal.seen_chances(effort) @ maps)[:, 0]
        chances = by_truth[torch.arange(len(effort))[:, None, None], self.x]
        drawn, outlook = label_at(chances.detach(), self.noise), self.outlook
        paid = (outlook.pay(drawn.masked_fill(self.tried, r)) for r in range(maps.shape[-1]))
        values = torch.stack([(outlook.chances * self.utility(x - cost)).sum(0) for x in paid], -1)
        tried = chances[self.tried].view_as(values)
        # The other questions add 0 to the value, and their part to the gradient.
        others = (self.x.shape[-1] - 1) * (tried - tried.detach()) * values.detach()
        return (tried * values + others).sum(-1)


def label_maps(rule: ChanceRule, classes: int, view: View, effort: Tensor) -> Tensor:
    """The chance [..., seen, reported] under `rule` of each report, for each label seen."""
    seen = leading(torch.arange(classes, dtype=torch.float64), effort).expand(-1, *effort.shape)
    known = view.map(lambda values: values.expand_as(seen))
    return rule(known.types, known.contracts, effort.expand_as(seen), seen).movedim(0, -2)


def present_chances(agent: Bidder) -> ChanceRule:
    """The agent's own `report_chances`, or else certainty of what it reports."""
    mixes = agent.game.is_free("report") and stands_for(agent.leader, "report_chances", "report")

    def rule(types: Tensor, contracts: Contracts, effort: Tensor, seen: Tensor) -> Tensor:
        known = types, contracts, effort, seen
        if mixes and (chances := call(agent.leader, "label_chances", *known)) is not None:
            return chances
        reporter = agent.reporter(View(types, types, contracts)) or agent.signal.estimate
        reports = reporter(effort[..., None], seen[..., None])[..., 0]
        return one_hot(reports.long(), agent.signal.label_count).double()

    return rule
