"""Paying for right labels on the few questions whose truth comes out."""

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Labels, Mechanism


class GoldQuestions(Mechanism):
    """No bids: each gets fee + reward·score, where the true label scores 1/p if it comes out.

    p is the scenario's `verification`, so the mean score is the share of right labels. The default
    fee covers the announced `effort` for every type.
    """

    takes_bids = False

    def __init__(
        self, economy: Economy, effort: float = 1.0, fee: float | None = None, reward: float = 1.0
    ) -> None:
        super().__init__(economy)
        if not isinstance(economy.signal, Labels):
            raise InputError('it pays for labels, so it needs signal = "labels"')
        if economy.verification == 0:
            raise InputError("gold questions need verification above 0")
        if not (effort > 0 and reward >= 0):
            raise InputError("effort must be above 0, and reward at least 0")
        self.effort, self.reward = effort, reward
        self.fee = economy.highest_cost(effort) if fee is None else fee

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
        right = (reports == truth[:, None]) & verified[:, None]
        return contracts.fee + contracts.bonus * right / self.economy.verification
