"""An agent's own payoff from a contract, with the noise integrated out."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.economy.numerics import normal_scores, tensor
from cope_abm.economy.signals import Gaussian, GaussianAbsolute
from cope_abm.market.game import Game
from cope_abm.mechanisms import Contracts, Mechanism

Reporter = Callable[[Tensor, Tensor], Tensor]
"""(effort behind the observation, observation) -> report."""

MIDPOINTS = tensor(0.5)


@dataclass(frozen=True)
class Payoff:
    """u(payment − cost), where u(w) = (1 − exp(−a·w))/a for risk aversion a, and w for a = 0.

    The last axis of every tensor runs over the agent's names. With `one_purse` the names' money
    is added before u. Where no closed form exists the truth is integrated over `nodes` points,
    placed by a `shift` in (0, 1).
    """

    game: Game
    risk_aversion: float = 0.0
    one_purse: bool = False

    @property
    def closed_form(self) -> bool:
        return self.game.pays_by_score and self.risk_aversion == 0

    @property
    def symmetric(self) -> bool:
        """Whether utility falls with |x − r| alone and every posterior is the same bell curve."""
        bell = type(self.game.economy.signal) in (Gaussian, GaussianAbsolute)
        return bell and type(self.game.mechanism).payment is Mechanism.payment

    def utility(self, money: Tensor) -> Tensor:
        if self.risk_aversion == 0:
            return money
        if self.one_purse:
            money = money.sum(-1, keepdim=True).expand_as(money)
        utility = -(-self.risk_aversion * money).clamp(max=200).expm1() / self.risk_aversion
        return utility / money.shape[-1] if self.one_purse else utility

    def given_observation(
        self,
        contracts: Contracts,
        cost: Tensor,
        effort: Tensor,
        observation: Tensor,
        report: Tensor,
        nodes: int = 32,
        shift: Tensor = MIDPOINTS,
    ) -> Tensor:
        """E[u | y], up to a term of mean zero that the report does not affect."""
        signal = self.game.economy.signal
        if self.closed_form:
            loss = signal.risk(effort) + signal.excess_loss(effort, observation, report)
            return contracts.fee + contracts.bonus - cost - contracts.penalty * loss
        scores = normal_scores(nodes, shift, report)
        truth, weights = signal.posterior_nodes(effort, observation, scores)
        payment = self.game.payment(contracts, report, truth)
        if payment.shape[-1] > 1:
            payment = payment * contracts.hired
        return (weights * self.utility(payment - cost)).sum(0)

    def expected(
        self,
        contracts: Contracts,
        cost: Tensor,
        effort: Tensor,
        reporter: Reporter | None = None,
        nodes: int = 32,
        shift: Tensor = MIDPOINTS,
        observations: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """E[u] from `effort` that costs `cost`. Without a `reporter`, reports are honest.

        `observations` replaces the quadrature over y by other nodes and weights.
        """
        signal = self.game.economy.signal
        if self.closed_form and reporter is None:
            return contracts.fee + contracts.bonus - cost - contracts.penalty * signal.risk(effort)
        count = 2 if self.closed_form else 1 if self.symmetric and reporter is None else 3
        seen, weights = observations or signal.observation_nodes(self.at_least_some(effort), count)
        seen = torch.where(effort > 0, seen, signal.mean)
        report = (reporter or signal.estimate)(effort.expand_as(seen), seen)
        values = self.given_observation(contracts, cost, effort, seen, report, nodes, shift)
        return (weights * values).sum(0)

    def at_least_some(self, effort: Tensor) -> Tensor:
        """Effort lifted off zero, where an observation's formulas would divide by it."""
        return effort.clamp(min=1e-12 * self.game.economy.signal.prior_effort)

    def observe(self, truth: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """A draw of y; effort 0 buys nothing and shows the prior mean."""
        signal = self.game.economy.signal
        seen = signal.observe(truth, self.at_least_some(effort), u)
        return torch.where(effort > 0, seen, signal.mean)
