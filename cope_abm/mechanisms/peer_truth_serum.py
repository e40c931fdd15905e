"""Paying for agreement on a label, and more for agreement on a rare one."""

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Labels, Mechanism


class PeerTruthSerum(Mechanism):
    """No bids: each gets fee + reward·score, where a shared label scores 1 over its chance.

    That is the chance of seeing the label after the announced `effort`. The score is the mean over
    the others who accepted. The default fee covers that effort for every type.
    """

    takes_bids = False

    def __init__(
        self, economy: Economy, effort: float = 1.0, fee: float | None = None, reward: float = 1.0
    ) -> None:
        super().__init__(economy)
        if not isinstance(economy.signal, Labels):
            raise InputError('it pays for labels, so it needs signal = "labels"')
        if not (effort > 0 and reward >= 0):
            raise InputError("effort must be above 0, and reward at least 0")
        self.effort, self.reward = effort, reward
        self.fee = economy.highest_cost(effort) if fee is None else fee
        self.chances = economy.signal.joint(effort).sum(1)

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(self.effort * ones, self.fee * ones, 0 * ones, self.reward * ones)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        labels, present = reports.long(), accepted.double()
        votes = present.new_zeros(len(labels), len(self.chances)).scatter_add(1, labels, present)
        others = (present.sum(1, keepdim=True) - 1).clamp(min=1)
        agreeing = (votes.gather(1, labels) - 1) / others
        return contracts.fee + contracts.bonus * agreeing / self.chances[labels]
