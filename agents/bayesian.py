"""A label that weighs what was seen against the prior."""

from torch import Tensor

from cope_abm import Bidder, Contracts, Group, InputError, Market


class Bayesian(Bidder):
    """Works as asked, and reports the class that is then likeliest, not the label that it saw."""

    def __init__(self, model: Market, group: Group) -> None:
        super().__init__(model, group)
        if not self.signal.label_count:
            raise InputError('it picks a class, so it needs signal = "labels"')

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return self.signal.combine(effort[..., None], observation[..., None])
