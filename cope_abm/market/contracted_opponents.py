"""An agent's opponents once the contracts are out, for payments that depend on their play."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from cope_abm.mechanisms import Contracts

if TYPE_CHECKING:
    from cope_abm.market.bidder import Bidder

Teams = Mapping["Bidder", int]
"""How many rivals play each leader's strategy, in the order of their columns."""


@dataclass(frozen=True)
class ContractedOpponents:
    """Everyone but one agent, in n situations. Tensors are [n, others].

    It serves to integrate that agent's payoff. A decision may never read it: the agent knows only
    its type, its bid, its contract and its observation.
    """

    teams: Teams
    types: Tensor
    contracts: Contracts
    accepted: Tensor
    efforts: Tensor
    order: Tensor
    """[n, bidders]: the order in which the mechanism sees the agent's names and then the others."""

    def __getitem__(self, rows: Any) -> "ContractedOpponents":
        tables = ("types", "contracts", "accepted", "efforts", "order")
        return replace(self, **{name: getattr(self, name)[rows] for name in tables})

    def reports(self, x: Tensor, noise: Tensor) -> Tensor:
        """Their reports [..., n, others] for x [..., n, 1] and normal scores `noise` like them."""
        parts = [noise[..., :0]]
        for leader, columns in columns_of(self.teams):
            types, contracts = self.types[:, columns], self.contracts[:, columns]
            efforts = self.efforts[:, columns]
            own_noise = _block(noise, columns)[..., : leader.people]
            seen = leader.game.observe_at_score(x[..., None], efforts, own_noise)
            if leader.reports_honestly:
                reports = leader.signal.estimate(efforts, seen)
            else:
                known = leader.evidence(efforts.expand_as(seen), seen)
                reports = leader.sent_report(types, contracts, *known)
            missing = leader.signal.prior_report
            parts.append(reports.where(self.accepted[:, columns], missing).flatten(-2))
        return torch.cat(parts, -1)


def columns_of(teams: Teams) -> Iterator[tuple["Bidder", Tensor]]:
    """Each leader, with the columns [rivals, names] of those who play its strategy."""
    start = 0
    for leader, count in teams.items():
        yield leader, start + torch.arange(count * leader.names).view(count, -1)
        start += count * leader.names


def _block(table: Tensor, columns: Tensor) -> Tensor:
    """`table[..., columns]` without a copy, since a leader's columns follow each other."""
    return table.narrow(-1, int(columns[0, 0]), columns.numel()).unflatten(-1, columns.shape)
