"""Collusion on the bids."""

from cope_abm import GradientLearner, Group, InputError, Market


class Ring(GradientLearner):
    """`size` agents who know each other's types and learn their bids for their total payoff."""

    def __init__(self, model: Market, group: Group, size: int = 2) -> None:
        super().__init__(model, group)
        if not 2 <= size <= 8:
            raise InputError(f"size must lie between 2 and 8, not {size}")
        self.people = self.names = size
