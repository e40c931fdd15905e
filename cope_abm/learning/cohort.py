"""Independent learners who take their steps in one batch.

A step is thousands of small tensor operations, most of which cost little more for five times the
rows. So a `Cohort` takes the ordinary step once, on the rows of all its members. Each row belongs
to one member: it meets that member's rivals, is played by its policies, and trains them alone.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from cope_abm.learning.accepting import learn_to_accept
from cope_abm.learning.learner import GradientLearner
from cope_abm.learning.sampling import Batch
from cope_abm.learning.trainable_policy import TrainablePolicy
from cope_abm.learning.valuation import Situations
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import BiddingOpponents, draw_opponents
from cope_abm.market.contracted_opponents import columns_of
from cope_abm.mechanisms import Contracts

LARGEST = 8  # members; a larger batch gains nothing more, and takes more memory


def in_cohorts(learners: Sequence[Bidder]) -> list[Bidder]:
    """The `learners`, with those of one group joined into cohorts wherever they can be."""
    runs: list[list[Any]] = []
    for learner in learners:
        last = runs[-1] if runs else []
        if 0 < len(last) < LARGEST and last[0].group is learner.group and _can_join(learner):
            last.append(learner)
        else:
            runs.append([learner])
    return [Cohort(run) if len(run) > 1 else run[0] for run in runs]


def _can_join(learner: Bidder) -> bool:
    """A user's class may keep a state of its own. Sampled payoffs are large batches already."""
    ours = isinstance(learner, GradientLearner) and learner.group.bundled
    return ours and learner.names == 1 and learner.payoff.evaluator.exact


class Ownership:
    """Which of so many `members` owns each row of a batch."""

    def __init__(self, owners: Tensor, members: int) -> None:
        self.owners, self._sizes = owners, owners.bincount(minlength=members).tolist()
        self._by_owner = owners.argsort(stable=True)
        self._back = self._by_owner.argsort()

    def split(self, values: Tensor, axis: int = 0) -> Sequence[Tensor]:
        """Each member's rows of `values`."""
        return values.index_select(axis, self._by_owner).split(self._sizes, axis)

    def join(self, parts: Sequence[Tensor], axis: int) -> Tensor:
        """The inverse of `split`."""
        return torch.cat(list(parts), axis).index_select(axis, self._back)


@dataclass(frozen=True)
class MembersPolicies:
    """All members' policies for one decision. It stands in for a `TrainablePolicy`."""

    policies: Sequence[TrainablePolicy]
    rows: Ownership

    def __call__(self, inputs: Tensor) -> Tensor:
        """Actions [..., rows, 1] for inputs [..., rows, 1, d]."""
        parts = zip(self.policies, self.rows.split(inputs, -3), strict=True)
        return self.rows.join([policy(own) for policy, own in parts], -2)

    def gauss_newton_step(
        self, inputs: Tensor, moves: Tensor, rate: float, weights: Tensor | None = None
    ) -> None:
        weights = torch.ones_like(moves) if weights is None else weights
        parts = zip(self.policies, *map(self.rows.split, (inputs, moves, weights)), strict=True)
        for policy, own_inputs, own_moves, own_weights in parts:
            policy.gauss_newton_step(own_inputs, own_moves, rate, own_weights)


@dataclass(frozen=True)
class MembersOpponents(BiddingOpponents):
    """The first member's opponents. Each other member swaps places with the first."""

    swapped: Sequence[Tensor]
    """For each other member, `placed` with the first member's bid in that member's column."""

    def of_each(self) -> list[BiddingOpponents]:
        return [replace(self, placed=placed) for placed in (self.placed, *self.swapped)]

    def part(self, markets: Tensor, weights: Tensor) -> Self:
        return replace(super().part(markets, weights), swapped=[x[markets] for x in self.swapped])


class Cohort(GradientLearner):
    """A stand-in for `learners` of one group, for the length of their training.

    It shares their settings and scales, and hands all that it learns back after each step. Its
    rates follow the mean of their schedules.
    """

    stages: dict[str, Any]

    def __init__(self, learners: Sequence[GradientLearner]) -> None:
        self.__dict__.update(vars(learners[0]))
        self.leader, self.learners, self.cohort_size = self, learners, len(learners)
        self._own(torch.arange(self.cohort_size).repeat_interleave(self.settings.anchors))

    def for_rows(self, rows: Tensor) -> Self:
        part = copy.copy(self)
        part._own(self.rows.owners[rows])
        return part

    def draw_opponents(self, markets: int, rng: np.random.Generator) -> MembersOpponents:
        first, *rest = self.learners
        drawn = draw_opponents(first, markets, rng)
        column_of = dict(columns_of(drawn.teams))
        columns = torch.cat([column_of[learner] for learner in rest])  # [others, 1]
        bids = first.placed_bids(drawn.types[:, columns])
        swapped = [drawn.placed.index_copy(1, c, bids[:, i]) for i, c in enumerate(columns)]
        return MembersOpponents(**vars(drawn), swapped=swapped)

    def offers_against(self, opponents: Any, bids: Tensor) -> Contracts:
        parts = zip(opponents.of_each(), self.rows.split(bids, -2), strict=True)
        offered = [theirs.offers(own) for theirs, own in parts]
        return Contracts(*(self.rows.join(terms, -2) for terms in zip(*offered, strict=True)))

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        type(self.learners[0]).learn(self, progress, rng)

    def begin_step(self, progress: float, rng: np.random.Generator) -> Batch:
        memories = [learner.memory for learner in self.learners]
        self.memory = {
            key: torch.cat([one[key] for one in memories]) if value.ndim else value
            for key, value in memories[0].items()
        }
        steps = [one.rate_schedule.tick(progress, self.settings, rng) for one in self.learners]
        return Batch(self, replace(steps[0], decay=fmean(step.decay for step in steps)))

    def improve_acceptance(self, batch: Any) -> None:
        """One by one: it is seldom done, and on few contracts."""
        if not self.game.is_free("participation") or batch.situations is None:
            return
        types, contracts = batch.situations.types, batch.situations.contracts
        owned = batch.responder.rows.split(torch.arange(len(types)))
        for learner, rows in zip(self.learners, owned, strict=True):
            if len(rows):
                learn_to_accept(learner, Situations(types[rows], contracts[rows]), batch.step)

    def end_step(self) -> None:
        for number, learner in enumerate(self.learners):
            learner.memory = {
                key: value.chunk(self.cohort_size)[number] if value.ndim else value
                for key, value in self.memory.items()
            }
            learner.end_step()
        self.settled = all(learner.settled for learner in self.learners)

    def _own(self, owners: Tensor) -> None:
        self.rows = Ownership(owners, self.cohort_size)
        self.stages = {
            name: MembersPolicies([learner.stages[name] for learner in self.learners], self.rows)
            for name in self.learners[0].stages
        }
