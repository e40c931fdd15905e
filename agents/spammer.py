"""Clicking one answer throughout."""

from typing import Any

import torch
from torch import Tensor

from cope_abm import Bidder, Contracts, Group, InputError, Market


class Spammer(Bidder):
    """Does no work and always reports one `label`, by default the likeliest. It acts alone."""

    def __init__(self, model: Market, group: Group, label: int | None = None) -> None:
        super().__init__(model, group)
        if not self.signal.label_count:
            raise InputError('it repeats a label, so it needs signal = "labels"')
        if label is not None and label not in range(self.signal.label_count):
            raise InputError(f"this signal has no label {label}")
        self.chosen = label

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return torch.zeros_like(types)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return torch.full_like(types, self.signal.mean if self.chosen is None else self.chosen)

    def stress_variants(self) -> list[dict[str, Any]]:
        """Every label, unless one is given."""
        labels = range(self.signal.label_count) if self.chosen is None else ()
        return [{"label": label} for label in labels]
