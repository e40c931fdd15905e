"""What a play earns an agent: the one integral over its observation, and its attitude to risk."""

from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.market.contracted_opponents import ContractedOpponents
from cope_abm.market.evaluators import Evaluator
from cope_abm.market.game import Game
from cope_abm.market.posterior_nodes import PosteriorNodes, Reporter
from cope_abm.mechanisms import Contracts

RUIN = 200  # times 1/a: a larger loss is felt as this one, so that utility stays finite
BAND, MOST_BANDS = 256, 32  # markets in a band of like types, and how many bands are enough


class Draws(Protocol):
    """A caller's own sample. The learners and the audit each bring theirs."""

    def observe(self, effort: Tensor) -> tuple[Tensor, Tensor]:
        """Observations [observations, ..., n, names] after `effort`, and their weights."""

    def posterior(
        self, effort: Tensor, seen: Tensor, others: ContractedOpponents | None
    ) -> PosteriorNodes:
        """The truths and the others' reports that may follow each observation."""


@dataclass(frozen=True)
class Prospect:
    """All that may come of a contract, an effort and a rule for reporting.

    Each of the observations `seen` [observations, ..., n, names] has a weight and a report. It is
    followed by `payments` [cases, observations, ..., n, names], whose `chances` add up to 1.
    """

    seen: Tensor
    weights: Tensor
    reports: Tensor
    payments: Tensor
    chances: Tensor

    def mean(self, values: Tensor) -> Tensor:
        """The expectation of `values`, which are shaped like the payments."""
        return (self.weights * (self.chances * values).sum(0)).sum(0)


@dataclass(frozen=True)
class Payoff:
    """u(payment − cost), where u(w) = (1 − exp(−a·w))/a for risk aversion a, and w for a = 0.

    The last axis of every tensor runs over the agent's names. With `one_purse` the names' money
    is added before u. With `pools` they all report from one observation.
    """

    evaluator: Evaluator
    risk_aversion: float = 0.0
    one_purse: bool = False
    pools: bool = False

    @property
    def game(self) -> Game:
        return self.evaluator.game

    def under(self, game: Game) -> "Payoff":
        """The same valuation in a variant of its game."""
        return replace(self, evaluator=replace(self.evaluator, game=game))

    def prospect(
        self,
        contracts: Contracts,
        effort: Tensor,
        reporter: Reporter,
        draws: Draws,
        others: ContractedOpponents | None,
    ) -> Prospect:
        """What may come of accepting `contracts` [n, names] and exerting `effort` [..., n, names].

        `reporter` turns each observation into a report, on every question. `others` is None unless
        the evaluator needs them.
        """
        seen, weights = draws.observe(effort)
        reports = reporter(effort, seen)
        posterior = self.with_rule(draws.posterior(effort, seen, others), effort, reporter, weights)
        return Prospect(seen, weights, reports, *self.payments(posterior, contracts, reports))

    def with_rule(
        self,
        posterior: PosteriorNodes,
        effort: Tensor,
        reporter: Reporter,
        weights: Tensor | None = None,
    ) -> PosteriorNodes:
        """The nodes with the batch's other questions, if they matter. See `Evaluator.with_rule`."""
        return self.evaluator.with_rule(
            posterior, effort, reporter, weights=weights, pools=self.pools
        )

    def payments(
        self, posterior: PosteriorNodes, contracts: Contracts, report: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The evaluator's payments and chances. A team's names without a contract get nothing."""
        payments, chances = self.evaluator.payments(posterior, contracts, report)
        return (payments * contracts.hired if payments.shape[-1] > 1 else payments), chances

    def value(
        self, posterior: PosteriorNodes, contracts: Contracts, cost: Tensor, report: Tensor
    ) -> Tensor:
        """E[u(payment − cost) | observation] for `report` under `contracts`, elementwise."""
        payments, chances = self.payments(posterior, contracts, report)
        return (chances * self.utility(payments - cost)).sum(0)

    def utility(self, money: Tensor) -> Tensor:
        if self.risk_aversion == 0:
            return money
        if self.one_purse:
            money = money.sum(-1, keepdim=True).expand_as(money)
        utility = -(-self.risk_aversion * money).clamp(max=RUIN).expm1() / self.risk_aversion
        return utility / money.shape[-1] if self.one_purse else utility

    @property
    def declining(self) -> float:
        """The utility of declining a contract."""
        return float(self.utility(tensor([-self.game.decline_fee])))

    def certainty_equivalent(self, money: Tensor, chances: Tensor) -> Tensor:
        """The sure amount that is as good as `money` [cases, ...]: −log E[exp(−a·money)]/a.

        Unlike utility, it is money: a wage of 1 raises it by 1, however rich the agent is.
        """
        if self.risk_aversion == 0:
            return (chances * money).sum(0)
        return -(chances.log() - self.risk_aversion * money).logsumexp(0) / self.risk_aversion

    def sure_payment(self, prospect: Prospect) -> Tensor:
        """The certainty equivalent of a prospect's payments."""
        given = self.certainty_equivalent(prospect.payments, prospect.chances)
        return self.certainty_equivalent(given, prospect.weights)

    def sure_amounts(self, money: Tensor) -> Tensor:
        """Equally likely draws [draws, ...] in a form whose plain mean is their sure amount, CE.

        Each draw w becomes CE + u(w − CE), the first-order term of the logarithm in CE. So their
        spread gives the standard error of CE (the delta method).
        """
        if self.risk_aversion == 0:
            return money
        sure = self.certainty_equivalent(money, tensor(1 / len(money)))
        return sure - (-self.risk_aversion * (money - sure)).expm1() / self.risk_aversion

    def sure_by_type(self, money: Tensor, types: Tensor) -> Tensor:
        """`money` [markets, ...] in a form whose mean is the mean certainty equivalent over types.

        An agent knows its type, so that is no risk to it. The markets are split into bands of like
        `types` [markets], and each band has a certainty equivalent of its own.
        """
        if self.risk_aversion == 0:
            return money
        sure = torch.empty_like(money)
        for band in types.argsort().tensor_split(min(max(len(types) // BAND, 1), MOST_BANDS)):
            sure[band] = self.sure_amounts(money[band])
        return sure
