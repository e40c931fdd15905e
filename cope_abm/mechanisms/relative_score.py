"""A wager among forecasters."""

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Mechanism


class RelativeScore(Mechanism):
    """No bids: each gets fee + penalty·(the others' mean loss − its own loss).

    The payments add up to the fees in every market. By default the penalty makes the median type
    exert `effort`, and the fee covers that effort for every type.
    """

    takes_bids = False

    def __init__(
        self,
        economy: Economy,
        fee: float | None = None,
        penalty: float | None = None,
        effort: float | None = None,
    ) -> None:
        super().__init__(economy)
        self.effort = economy.typical_effort if effort is None else effort
        self.penalty = economy.penalty_for(self.effort) if penalty is None else penalty
        if not (self.effort > 0 and self.penalty >= 0):
            raise InputError("effort must be above 0, and penalty at least 0")
        self.fee = economy.highest_cost(self.effort) if fee is None else fee

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(self.effort * ones, self.fee * ones, self.penalty * ones, 0 * ones)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        loss = self.economy.signal.loss(truth[:, None], reports) * accepted
        count = accepted.sum(1, keepdim=True)
        # The others' mean less its own, over one denominator. That is 0 for a lone agent.
        lead = (loss.sum(1, keepdim=True) - count * loss) / (count - 1).clamp(min=1)
        return contracts.fee + contracts.penalty * lead
