"""An agreement to do nothing and say the same."""

import torch
from torch import Tensor

from cope_abm import Bidder, Contracts


class Herd(Bidder):
    """Everyone agrees to skip the work and report the prior mean."""

    in_unison = True
    """A stress test lets every agent play this at once, and asks whether that is an equilibrium."""

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return torch.zeros_like(types)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        return torch.full_like(types, self.signal.mean)
