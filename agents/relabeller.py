"""A fixed exchange of labels."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from cope_abm import Bidder, Contracts, Group, InputError, Market


class Relabeller(Bidder):
    """Works as asked, and reports `labels[s]` when it sees s. By default that is the next label."""

    def __init__(self, model: Market, group: Group, labels: Sequence[int] | None = None) -> None:
        super().__init__(model, group)
        count = self.signal.label_count
        if not count:
            raise InputError('it exchanges labels, so it needs signal = "labels"')
        if labels is not None and (len(labels) != count or not set(labels) <= set(range(count))):
            raise InputError(f"labels must list {count} labels, each from 0 to {count - 1}")
        self.given, self.table = labels is not None, torch.tensor(labels or self.rotated(1))

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return self.table[observation.long()].double()

    def stress_variants(self) -> list[dict[str, Any]]:
        """Every rotation of the labels, unless an exchange is given."""
        steps = () if self.given else range(1, self.signal.label_count)
        return [{"labels": self.rotated(step)} for step in steps]

    def rotated(self, step: int) -> list[int]:
        return [
            (label + step) % self.signal.label_count for label in range(self.signal.label_count)
        ]
