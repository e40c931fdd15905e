"""Many agents side by side. All who share a strategy decide in one call."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.market.game import Game
from cope_abm.market.strategy import Response, Role, Strategy, View


class _Block(NamedTuple):
    """The columns of so many `agents` who play one strategy."""

    strategy: Strategy
    role: Role
    agents: int
    people: slice
    seats: slice

    def rows(self, table: Tensor) -> Tensor:
        """Its part of a `table` [markets, seats], with a row for each agent."""
        return table[:, self.seats].reshape(-1, self.role.names)

    def columns(self, rows: Tensor) -> Tensor:
        """The inverse of `rows`."""
        return rows.reshape(-1, self.agents * self.role.names, *rows.shape[2:])


@dataclass(frozen=True)
class Crowd:
    """Each strategy with how many agents play it, in the order of their seats.

    Its decisions are those of a `Strategy`, with a column for every seat.
    """

    game: Game
    members: Sequence[tuple[Strategy, int]]

    @cached_property
    def people(self) -> int:
        return sum(count * strategy.role.people for strategy, count in self.members)

    @cached_property
    def owners(self) -> Tensor:
        """[seats]: the person behind each. False names share one."""
        owners = [
            torch.arange(block.people.start, block.people.stop).repeat_interleave(
                block.role.names // block.role.people
            )
            for block in self._blocks()
        ]
        return torch.cat([torch.zeros(0, dtype=torch.long), *owners])

    @property
    def treats_questions_alike(self) -> bool:
        return all(strategy.treats_questions_alike for strategy, _ in self.members)

    def behind(self, strategy: Strategy, count: int = 1) -> "Crowd":
        """This crowd with so many more agents, in the first seats."""
        return Crowd(self.game, [(strategy, count), *self.members])

    def types_at(self, quantiles: Tensor) -> Tensor:
        """Types [markets, seats] for quantiles [markets, people]."""
        types = [block.role.law.ppf(quantiles[:, block.people]) for block in self._blocks()]
        return torch.cat([quantiles[:, :0], *types], 1)[:, self.owners]

    def placed_bids(self, types: Tensor) -> Tensor:
        bids = [b.columns(b.strategy.placed_bids(b.rows(types))) for b in self._blocks()]
        return torch.cat([types[:, :0], *bids], 1)

    def utilities(self, money: Tensor) -> Tensor:
        return torch.cat([b.columns(b.role.utility(b.rows(money))) for b in self._blocks()], 1)

    def response_to(self, view: View) -> Response:
        """Whoever declines does no work."""
        answers = [(b, b.strategy.response_to(view.map(b.rows))) for b in self._blocks()]
        if not answers:
            return Response(view.contracts.hired, view.types[..., None])
        accept = torch.cat([b.columns(one.accept) for b, one in answers], 1) & view.contracts.hired
        questions = max(one.efforts.shape[-1] for _, one in answers)
        efforts = [b.columns(one.efforts).expand(-1, -1, questions) for b, one in answers]

        def reporter(efforts: Tensor, seen: Tensor) -> Tensor:
            reports = []
            for block, response in answers:
                own = efforts[..., block.seats, :], seen[..., block.seats, :]
                rows = (x.unflatten(-2, (block.agents, -1)).flatten(-4, -3) for x in own)
                reports.append(response.reports(self.game.economy.signal, *rows).reshape_as(own[1]))
            return torch.cat(reports, -2)

        honest = not any(one.reporter for _, one in answers)
        return Response(
            accept, torch.cat(efforts, 1) * accept[..., None], None if honest else reporter
        )

    def _blocks(self) -> Iterator[_Block]:
        person = seat = 0
        for strategy, count in self.members:
            role = strategy.role
            people = slice(person, person := person + count * role.people)
            yield _Block(
                strategy, role, count, people, slice(seat, seat := seat + count * role.names)
            )
