"""Collusion on the bids and on what is seen."""

from cope_abm import GradientLearner, Group, InputError, Market


class PoolingRing(GradientLearner):
    """A ring of `size` agents who also share their observations before they report."""

    pools = True

    def __init__(self, model: Market, group: Group, size: int = 2) -> None:
        super().__init__(model, group)
        if not 2 <= size <= 8:
            raise InputError(f"size must lie between 2 and 8, not {size}")
        self.people = self.names = size
