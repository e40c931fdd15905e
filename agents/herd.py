"""An agreement to do nothing and say the same."""

from typing import Any

import torch
from torch import Tensor

from cope_abm import Bidder, Contracts, Group, InputError, Market


class Herd(Bidder):
    """Everyone agrees to skip the work and report the prior mean, or on labels one `label`."""

    in_unison = True
    """A stress test lets every agent play this at once, and asks whether that is an equilibrium."""

    def __init__(self, model: Market, group: Group, label: int | None = None) -> None:
        super().__init__(model, group)
        if label is not None and label not in range(self.signal.label_count):
            raise InputError(f"this signal has no label {label}")
        self.chosen = label

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return torch.zeros_like(types)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        agreed = self.signal.prior_report if self.chosen is None else self.chosen
        return torch.full_like(types, agreed)

    def stress_variants(self) -> list[dict[str, Any]]:
        """Every label, unless one is given."""
        labels = range(self.signal.label_count) if self.chosen is None else ()
        return [{"label": label} for label in labels]
