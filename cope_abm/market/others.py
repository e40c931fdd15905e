"""The rest of a market once the contracts are out, for payments that depend on it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch import Tensor

from cope_abm.mechanisms import Contracts


@dataclass(frozen=True)
class Others:
    """Everyone but one agent, in n situations. Tensors are [n, others].

    It serves to integrate that agent's payoff. A decision may never read it: the agent knows only
    its type, its contract and its observation.
    """

    types: Tensor
    contracts: Contracts
    accepted: Tensor
    efforts: Tensor
    order: Tensor
    """[n, bidders]: the order in which the mechanism sees the agent's names and then the others."""
    reporter: Callable[["Others", Tensor, Tensor], Tensor]

    def __getitem__(self, rows: Any) -> "Others":
        play = self.types[rows], self.contracts[rows], self.accepted[rows], self.efforts[rows]
        return Others(*play, self.order[rows], self.reporter)

    def reports(self, x: Tensor, noise: Tensor) -> Tensor:
        """Their reports [..., n, others] for x [..., n, 1] and uniform `noise` [..., n, others]."""
        return self.reporter(self, x, noise)
