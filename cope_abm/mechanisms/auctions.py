"""Procurement auctions with textbook equilibria, for calibrating the instruments."""

from abc import abstractmethod

import torch
from torch import Tensor

from cope_abm.economy import Economy, Power
from cope_abm.errors import InputError
from cope_abm.mechanisms.base import Contracts, Mechanism, lowest_two, undercuts


class Auction(Mechanism):
    """The lowest bidder does one fixed, verified task: the effort that costs exactly θ."""

    verifies_work = True

    def __init__(self, economy: Economy) -> None:
        super().__init__(economy)
        if not isinstance(economy.cost, Power):
            raise InputError("an auction's task costs θ, which takes a linear or power cost")
        self.task = economy.cost.exponent ** (1 / economy.cost.exponent)

    @abstractmethod
    def price(self, bids: Tensor, runner_up: Tensor) -> Tensor: ...

    def contracts(self, bids: Tensor) -> Contracts:
        return self._award(bids, *lowest_two(bids, self.economy.types.high))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self._award(bids, *undercuts(bids, rivals, seats, self.economy.types.high))

    def _award(self, bids: Tensor, wins: Tensor, runner_up: Tensor) -> Contracts:
        wins = wins.double()
        nothing = torch.zeros_like(wins)
        return Contracts(self.task * wins, self.price(bids, runner_up) * wins, nothing, nothing)


class FirstPrice(Auction):
    """A procurement auction that pays the lowest bidder its bid."""

    def price(self, bids: Tensor, runner_up: Tensor) -> Tensor:
        return bids


class SecondPrice(Auction):
    """A procurement auction that pays the lowest bidder the runner-up's bid."""

    def price(self, bids: Tensor, runner_up: Tensor) -> Tensor:
        return runner_up
