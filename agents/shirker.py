"""A fixed cut in effort."""

from torch import Tensor

from cope_abm import Bidder, Contracts, Group, InputError, Market


class Shirker(Bidder):
    """Exerts `factor` times the requested effort, and reports honestly what little it saw."""

    def __init__(self, model: Market, group: Group, factor: float = 0.5) -> None:
        super().__init__(model, group)
        if factor < 0:
            raise InputError(f"factor must be at least 0, not {factor:g}")
        self.factor = factor

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self.factor * contracts.effort
