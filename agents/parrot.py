"""A report that repeats what everyone knows."""

from torch import Tensor

from cope_abm import Bidder, Contracts, Group, Market


class Parrot(Bidder):
    """Reports the prior mean. A `weight` below 1 goes only that share of the way to it."""

    def __init__(self, model: Market, group: Group, weight: float = 1.0) -> None:
        super().__init__(model, group)
        self.weight = weight

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        honest = self.signal.estimate(effort, observation)
        return honest + self.weight * (self.signal.mean - honest)
