"""COPE with the other agents standing in for a truth that does not come out."""

import torch
from torch import Tensor

from cope_abm import Contracts, Cope, Economy, InputError


class CopePeer(Cope):
    """COPE where the truth comes out. Elsewhere a report is scored against the others' evidence.

    Their pooled observation is z = μ + Σ(τ + Qₘ)(rₘ − μ)/ΣQₘ, which is x plus noise of variance
    1/ΣQₘ if they play truthfully. So (z − r)² − 1/ΣQₘ + s² has the mean of the true loss, and
    takes its place. An agent with no working peer gets its fee alone. `base` is added to every
    fee, also where no effort is asked, so that no bid can win or lose it.
    """

    def __init__(self, economy: Economy, base: float = 0.0) -> None:
        if not economy.signal.has_squared_risk:
            raise InputError("peers can stand in for the truth of a number under squared loss only")
        if base < 0:
            raise InputError(f"base must be at least 0, not {base:g}")
        super().__init__(economy)
        self.base = base

    def contracts(self, bids: Tensor) -> Contracts:
        return self._with_base(super().contracts(bids))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self._with_base(super().offers(bids, rivals, seats))

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        if not verified.any():
            return self._by_peers(contracts, accepted, reports)
        by_truth = self.payment(contracts, reports, truth[:, None])
        if verified.all():
            return by_truth
        return by_truth.where(verified[:, None], self._by_peers(contracts, accepted, reports))

    def warnings(self) -> list[str]:
        economy, found = self.economy, super().warnings()
        ranks = (torch.arange(economy.agents, dtype=torch.float64) + 0.5) / economy.agents
        working = self.contracts(economy.types.ppf(ranks)[None]).effort > 0
        if economy.verification < 1 and working.sum() < 2:
            found.append(
                "A typical market here has fewer than two agents at work. One without a peer is "
                "scored only where the truth comes out, so it gains by shirking. The mechanism "
                "'cope-spot-check' needs no peers."
            )
        return found

    def _by_peers(self, contracts: Contracts, accepted: Tensor, reports: Tensor) -> Tensor:
        signal, tau = self.economy.signal, self.economy.signal.prior_effort
        effort, news = contracts.effort * accepted, reports - signal.mean
        evidence = (tau + effort) * news * effort.sign()  # a report without effort tells nothing
        peer_effort = _sum_of_others(effort)
        has_peers = peer_effort > 0
        peer_effort = peer_effort.where(has_peers, 1.0)  # dividing by 0 would spoil gradients
        miss = _sum_of_others(evidence) / peer_effort - news  # z − r
        noise = signal.sd**2 * tau / peer_effort  # 1/ΣQₘ for the Gaussian signal
        score = contracts.bonus - contracts.penalty * (miss**2 - noise + signal.shared_variance)
        return contracts.fee + score.where(has_peers, 0.0)

    def _with_base(self, terms: Contracts) -> Contracts:
        return Contracts(terms.effort, terms.fee + self.base, terms.penalty, terms.bonus)


def _sum_of_others(values: Tensor) -> Tensor:
    """For each bidder, the sum over those before it and those after it.

    A bid near 0 gets nearly all the work, so the total less its own value would be mostly rounding.
    """
    padded = torch.nn.functional.pad(values, (1, 1))
    return padded[:, :-2].cumsum(1) + padded[:, 2:].flip(1).cumsum(1).flip(1)
