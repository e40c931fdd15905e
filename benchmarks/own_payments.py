"""Mechanisms as a user would write them, with no closed form for the audit to rely on."""

import torch
from torch import Tensor

from cope_abm import Contracts, Cope, Mechanism


class Posted(Mechanism):
    """No bids: everyone is asked for one unit of effort, and paid by a bell-shaped score."""

    takes_bids = False

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(ones, 0 * ones, 0 * ones, 2 * ones)

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        return contracts.bonus * (-((reports - truth) ** 2)).exp()


class CopeByHand(Cope):
    """With bids: COPE, with its payment written out again."""

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        return contracts.fee + contracts.bonus - contracts.penalty * (reports - truth) ** 2


class TopThree(Mechanism):
    """A contest in which each of the three closest reports takes a prize."""

    takes_bids = False

    def contracts(self, bids: Tensor) -> Contracts:
        ones = torch.ones_like(bids)
        return Contracts(ones, 0 * ones, 0 * ones, ones)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        distance = (reports - truth[:, None]).abs().where(accepted, torch.inf)
        closest = distance.topk(3, largest=False).indices
        return contracts.bonus * torch.zeros_like(distance).scatter(1, closest, 1.0)
