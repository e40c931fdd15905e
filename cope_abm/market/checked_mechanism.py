"""A mechanism's methods, each with its result checked. Only `Game` and its trial call them."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.market.guard import Describe, call, checked, checked_contracts, elements, market_of
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Contracts, Mechanism

RUINOUS = -1e100  # a payment that no agent would choose


@dataclass(frozen=True)
class CheckedMechanism:
    """The arguments and shapes are those of `Mechanism`. Nothing is seeded or floored here.

    If `forgiving`, a payment or a prediction that is NaN or −∞ counts as RUINOUS, not as an error.
    A result keeps its gradient if the reports have one.
    """

    mechanism: Mechanism
    forgiving: bool

    @property
    def pays_by_others(self) -> bool:
        return not inherits(self.mechanism, "payments", Mechanism)

    def contracts(self, bids: Tensor) -> Contracts:
        result = call(self.mechanism, "contracts", bids.clone())
        what = f"{type(self.mechanism).__name__}.contracts"
        return checked_contracts(result, what, bids.shape, market_of("bids", bids))

    def predict(self, contracts: Contracts, accepted: Tensor, reports: Tensor) -> Tensor:
        result = call(self.mechanism, "predict", contracts, accepted, reports)
        return self._checked(result, "predict", reports[:, 0], market_of("reports", reports))

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        result = call(self.mechanism, "payment", contracts, reports, truth)
        describe = elements(reports.shape, effort=contracts.effort, report=reports, truth=truth)
        return self._checked(result, "payment", reports, describe)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        if not self.pays_by_others:
            return self.payment(contracts, reports, truth[:, None].expand_as(reports))
        result = call(self.mechanism, "payments", contracts, accepted, reports, truth, verified)
        if isinstance(result, Tensor) and result.shape == reports.shape:
            result = result.where(accepted, 0.0)  # a rule need not make sense for the others
        return self._checked(result, "payments", reports, market_of("reports", reports))

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        result = call(self.mechanism, "expected_payment", contracts, effort, observation, report)
        describe = elements(report.shape, effort=effort, observation=observation, report=report)
        return self._checked(result, "expected_payment", report, describe)

    def _checked(self, result: Any, method: str, reports: Tensor, describe: Describe) -> Tensor:
        if self.forgiving and isinstance(result, Tensor) and result.is_floating_point():
            result = result.double().nan_to_num(RUINOUS, posinf=torch.inf, neginf=RUINOUS)
        what = f"the result of {type(self.mechanism).__name__}.{method}"
        plain = checked(result, what, reports.shape, describe)
        return tensor(result) if reports.requires_grad else plain
