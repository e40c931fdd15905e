"""A fixed lie about the type."""

from torch import Tensor

from cope_abm import Bidder, Group, InputError, Market


class Shader(Bidder):
    """Bids `factor` times its type, within the allowed range, and otherwise plays truthfully."""

    def __init__(self, model: Market, group: Group, factor: float = 1.25) -> None:
        super().__init__(model, group)
        if factor < 0:
            raise InputError(f"factor must be at least 0, not {factor:g}")
        self.factor = factor

    def bid(self, types: Tensor) -> Tensor:
        return super().bid(self.factor * types)
