"""A mechanism's methods, each with its result checked. Only `Game` and its trial call them."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.market.guard import (
    Describe,
    call,
    checked,
    checked_contracts,
    checked_reports,
    elements,
    market_of,
)
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.mechanisms import Contracts, Mechanism

PAYMENT_METHODS = ("payment", "payments", "batch_payments")
RUINOUS = -1e100  # a payment that no agent would choose


@dataclass(frozen=True)
class CheckedMechanism:
    """The arguments and shapes are those of `Mechanism`. Nothing is seeded or floored here.

    If `forgiving`, a payment or a prediction that is NaN or −∞ counts as RUINOUS, not as an error.
    A result keeps its gradient if the reports have one.
    """

    mechanism: Mechanism
    forgiving: bool

    @cached_property
    def paid_by(self) -> str:
        """Which of PAYMENT_METHODS defines the payment.

        A parent's `batch_payments` knows nothing of a payment that was written after it.
        """
        mechanism = self.mechanism
        written = not inherits(mechanism, "batch_payments", Mechanism)
        if written and stands_for(mechanism, "batch_payments", "payment", "payments"):
            return "batch_payments"
        return "payment" if inherits(mechanism, "payments", Mechanism) else "payments"

    def contracts(self, bids: Tensor) -> Contracts:
        result = call(self.mechanism, "contracts", bids.clone())
        what = f"{type(self.mechanism).__name__}.contracts"
        return checked_contracts(result, what, bids.shape, market_of("bids", bids))

    def predict(self, contracts: Contracts, accepted: Tensor, reports: Tensor) -> Tensor:
        result = call(self.mechanism, "predict", contracts, accepted, reports)
        describe = market_of("reports", reports)
        predicted = self._checked(result, "predict", reports[:, 0], describe)
        if self.forgiving:
            return predicted
        what = f"the result of {type(self.mechanism).__name__}.predict"
        return checked_reports(
            predicted, self.mechanism.economy.signal.report_space, what, describe
        )

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        result = call(self.mechanism, "payment", contracts, reports, truth)
        describe = elements(reports.shape, effort=contracts.effort, report=reports, truth=truth)
        return self._checked(result, "payment", reports, describe)

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        if self.paid_by == "batch_payments":
            return self._for_all(contracts, accepted, reports.contiguous(), truth, verified)
        questions = zip(reports.unbind(-1), truth.unbind(-1), verified.unbind(-1), strict=True)
        paid = [self._one_question(contracts, accepted, *question) for question in questions]
        return paid[0] if len(paid) == 1 else torch.stack(paid).mean(0)

    def _one_question(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        if self.paid_by == "payment":
            return self.payment(contracts, reports.contiguous(), truth[:, None].expand_as(reports))
        return self._for_all(contracts, accepted, reports.contiguous(), truth, verified)

    def _for_all(
        self, contracts: Contracts, accepted: Tensor, reports: Tensor, *outcome: Tensor
    ) -> Tensor:
        """The mechanism's own `payments` or `batch_payments`."""
        result = call(self.mechanism, self.paid_by, contracts, accepted, reports, *outcome)
        if isinstance(result, Tensor) and result.shape == accepted.shape:
            result = result.where(accepted, 0.0)  # a rule need not make sense for the others
        first = reports if reports.ndim == 2 else reports[..., 0]
        return self._checked(result, self.paid_by, first, market_of("reports", first))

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
