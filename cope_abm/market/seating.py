"""An agent and its opponents as the tables that a mechanism takes, with a row for each node."""

import torch
from torch import Tensor

from cope_abm.market.posterior_nodes import PosteriorNodes
from cope_abm.mechanisms import Contracts


class Seating:
    """The bidders take the columns in which the mechanism sees them.

    `cases` is the shape [nodes, ..., n] of all that is played out.
    """

    def __init__(self, posterior: PosteriorNodes, contracts: Contracts) -> None:
        if posterior.others is None:
            raise TypeError("these nodes have no others")
        self.contracts, self.others = contracts, posterior.others
        self.cases, self.order = posterior.their_reports.shape[:-1], posterior.others.order
        self.width = self.order.shape[-1]
        self.names = self.width - self.others.types.shape[-1]

    def terms(self) -> tuple[Contracts, Tensor]:
        """Everyone's contracts, and who accepted."""
        contracts = Contracts(*map(self.table, self.contracts, self.others.contracts))
        return contracts, self.table(self.contracts.hired, self.others.accepted)

    def table(self, own: Tensor, theirs: Tensor) -> Tensor:
        """[rows, bidders], from the agent's values [..., n, names] and the others'."""
        shape = self.cases if max(own.ndim, theirs.ndim) > 2 else self.cases[-1:]  # no nodes
        parts = own.expand(*shape, self.names), theirs.expand(*shape, self.width - self.names)
        table = torch.cat(parts, -1)
        table = table.gather(-1, self.order.expand_as(table))
        return table.expand(*self.cases, self.width).reshape(-1, self.width)

    def batches(self, own: Tensor, theirs: Tensor) -> Tensor:
        """[rows, bidders, questions], from values [*cases, ·, questions]."""
        table = torch.cat([own, theirs], -2)
        return table.gather(-2, self.order[..., None].expand_as(table)).flatten(0, -3)

    def own(self, table: Tensor) -> Tensor:
        """The agent's entries [*cases, names] of a `table` [rows, bidders]."""
        seats = self.order.argsort(-1)[..., : self.names].expand(*self.cases, self.names)
        return table.reshape(*self.cases, self.width).gather(-1, seats)
