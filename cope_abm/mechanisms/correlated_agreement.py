"""Paying for agreement on the same question, less the agreement on different ones."""

from typing import Literal

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Labels, Mechanism

ROUNDING = 1e-12  # labels whose Δ is nearer to 0 are independent


class CorrelatedAgreement(Mechanism):
    """No bids: each gets fee + reward·score, where only agreement beyond chance scores.

    The score is the mean over the questions and the others of

        T(own label, the other's on that question) − T(own label, the other's on another question).

    T is 1 for two labels that honest agents see together more often than by chance (Δ > 0), after
    the announced `effort`. With `table = "diagonal"` it is 1 for equal labels, which is Dasgupta
    and Ghosh's rule. The default fee covers the effort for every type.
    """

    takes_bids = False

    def __init__(
        self,
        economy: Economy,
        effort: float = 1.0,
        fee: float | None = None,
        reward: float = 1.0,
        table: Literal["correlated", "diagonal"] = "correlated",
    ) -> None:
        super().__init__(economy)
        if not isinstance(economy.signal, Labels):
            raise InputError('it pays for labels, so it needs signal = "labels"')
        if economy.questions < 2:
            raise InputError("it compares one question with another, so it needs questions above 1")
        if not (effort > 0 and reward >= 0):
            raise InputError("effort must be above 0, and reward at least 0")
        self.effort, self.reward = effort, reward
        self.fee = economy.highest_cost(effort) if fee is None else fee
        joint = economy.signal.joint(effort)
        delta = joint - torch.outer(joint.sum(1), joint.sum(0))
        self.table = (torch.eye(len(joint)) if table == "diagonal" else delta > ROUNDING).double()

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(self.effort * ones, self.fee * ones, 0 * ones, self.reward * ones)

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        labels, (markets, _, questions) = reports.long(), reports.shape
        present = accepted.double()[..., None].expand_as(reports)
        # What each label scores on each question [markets, labels, questions], against everyone.
        votes = reports.new_zeros(markets, len(self.table), questions)
        scores = self.table @ votes.scatter_add(1, labels, present)
        same = (scores.gather(1, labels) - self.table.diagonal()[labels]).sum(2)
        # The same for all pairs of questions, from how often each bidder sent each label.
        counts = reports.new_zeros(*accepted.shape, len(self.table)).scatter_add(2, labels, present)
        pairs = ((counts @ self.table) * (counts.sum(1, keepdim=True) - counts)).sum(2)
        different = (pairs - same) / (questions - 1)
        others = (accepted.sum(1, keepdim=True) - 1).clamp(min=1)
        return contracts.fee + contracts.bonus * (same - different) / questions / others
