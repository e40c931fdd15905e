"""Best response by gradients of the agent's own expected payoff, as in docs/learning.md."""

import math
from types import ModuleType

import numpy as np
from torch import Tensor

from cope_abm.learning import accepting, bidding, labelling, responding
from cope_abm.learning.sampling import Batch
from cope_abm.learning.schedule import PlateauSchedule
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.learning.trainable_policy import section
from cope_abm.market.bidder import BATCH_DECISIONS
from cope_abm.market.overriding import inherits
from cope_abm.mechanisms import Contracts


class GradientLearner(PolicyBidder):
    """Knows the announced mechanism and the others' strategies, and asks what its play would earn.

    Gradients in the action are central differences, so the mechanism need not be differentiable.
    """

    def prepare(self) -> None:
        super().prepare()
        self.add_stage("accept", "accept", 1, agreeing=True)
        if self.payoff.evaluator.noisy:
            self.add_stage("critic", "effort", self.contract_width, agreeing=True)
        self.rate_schedule = PlateauSchedule()
        self.own_rules = frozenset(
            name
            for name in ("bid", "accept", "effort", "report", *BATCH_DECISIONS)
            if not inherits(self, name, GradientLearner)
        )

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        """One whole step. The decisions improve from last to first, each given those after it."""
        batch = self.begin_step(progress, rng)
        self.improve_report(batch)
        self.improve_effort(batch)
        self.improve_acceptance(batch)
        self.improve_bid(batch)
        self.end_step()

    def begin_step(self, progress: float, rng: np.random.Generator) -> Batch:
        """Draw types of its own, and markets in which the others play as they do now."""
        return self._steps.Batch(self, self.rate_schedule.tick(progress, rng))

    def improve_report(self, batch: Batch) -> None:
        """Improve the report: a Newton step for many observations, or a softmax step."""
        if self.game.is_free("report"):
            self._steps.improve_report(self, batch)

    def improve_effort(self, batch: Batch) -> None:
        """Improve the effort: a Newton step for each of many contracts."""
        if self.game.is_free("effort"):
            self._steps.improve_effort(self, batch)

    def improve_acceptance(self, batch: Batch) -> None:
        """Lean toward the contracts that its own effort and report make better than declining."""
        if self.game.is_free("participation"):
            self._steps.improve_acceptance(self, batch)

    def improve_bid(self, batch: Batch) -> None:
        """For each type, compare a lower and a higher bid against the same rivals."""
        if self.game.is_free("bid"):
            bidding.improve_bid(self, batch)

    def end_step(self) -> None:
        """Test for a plateau, on which the learning rates decay faster.

        The learner has settled once they have fully decayed and it is still on a plateau.
        """
        report = self.label_policy if self.game.on_labels else self.stages["report"]
        drift = math.inf if self.practises else max(self.stages["effort"].drift, report.drift)
        self.rate_schedule.observe(self.stages["bid"].drift, drift, self.settings)
        self.settled = self.rate_schedule.settled

    @property
    def _steps(self) -> ModuleType:
        """A number climbs a slope, while each label must be tried."""
        return labelling if self.game.on_labels else responding

    @property
    def practises(self) -> bool:
        """Whether it still accepts on trial. If all declined at once, none would have a peer."""
        schedule = self.rate_schedule
        return (
            self.game.on_labels
            and not schedule.restarts
            and schedule.steps < self.settings.practice
        )

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return contracts.hired if self.practises else accepting.accepts(self, types, contracts)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {
            f"clock.{key}": x for key, x in self.rate_schedule.state().items()
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        super().restore(state)
        self.rate_schedule.restore(section(state, "clock"))
