"""A forecasting contest."""

import torch
from torch import Tensor

from cope_abm import Contracts, Economy, InputError, Mechanism

TIE = 1e-9  # relative; 0.3 and 0.5 are equally far from 0.4, whatever the rounding


class Contest(Mechanism):
    """No bids: the report closest to the truth takes the `prize`, and equals share it.

    `effort` is announced, and the prediction assumes it. Agents do best to exaggerate, since a
    report far from the crowd has fewer rivals.
    """

    takes_bids = False

    def __init__(
        self, economy: Economy, prize: float | None = None, effort: float | None = None
    ) -> None:
        super().__init__(economy)
        if economy.signal.report_kind == "label":
            raise InputError("one label is no closer to the truth than another, so none can win")
        self.effort = economy.typical_effort if effort is None else effort
        if self.effort <= 0:
            raise InputError(f"effort must be above 0, not {self.effort:g}")
        self.prize = self._suitable_prize() if prize is None else prize
        if self.prize <= 0:
            raise InputError(f"prize must be above 0, not {self.prize:g}")

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(self.effort * ones, 0 * ones, 0 * ones, self.prize * ones)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        distance = (reports - truth[:, None]).abs().where(accepted, torch.inf)
        wins = distance <= distance.amin(1, keepdim=True) * (1 + TIE)
        return contracts.bonus * wins / wins.sum(1, keepdim=True)

    def _suitable_prize(self) -> float:
        """Roughly the prize for which the median type exerts the announced effort.

        The chance of winning is about 1/N and grows like √(τ + q), so its slope is 1/(2N(τ + q)).
        """
        economy = self.economy
        effort, median = torch.tensor([self.effort, economy.median_type], dtype=torch.float64)
        precision = economy.signal.prior_effort + self.effort
        return 2 * economy.agents * precision * float(economy.cost.marginal(effort, median))
