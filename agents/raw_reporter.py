"""A report that ignores the prior."""

import math

from torch import Tensor

from cope_abm import Bidder, Contracts, Group, Market


class RawReporter(Bidder):
    """Reports its raw observation, or for an event the probability that even odds would give.

    A `weight` below 1 goes only that share of the way to it.
    """

    def __init__(self, model: Market, group: Group, weight: float = 1.0) -> None:
        super().__init__(model, group)
        self.weight = weight

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        honest, prior = self.signal.estimate(effort, observation), self.signal.mean
        if self.signal.report_kind == "probability":
            return (honest.logit() - self.weight * math.log(prior / (1 - prior))).sigmoid()
        return honest.lerp(observation, self.weight)
