"""Best response by gradients of the agent's own expected payoff. docs/learning.md has the method."""

import numpy as np
from torch import Tensor

from cope_abm.learning.accepting import accepts, improve_acceptance, improve_critic
from cope_abm.learning.bidding import improve_bids
from cope_abm.learning.cooling import Clock
from cope_abm.learning.responding import improve_effort, improve_report
from cope_abm.learning.sampling import draw_anchors, draw_markets, draw_situations
from cope_abm.learning.stage import section
from cope_abm.learning.strategy import PolicyBidder
from cope_abm.mechanisms import Contracts


class GradientLearner(PolicyBidder):
    """Knows the announced mechanism and the others' strategies, and asks what its play would earn.

    Gradients in the action are central differences, so the mechanism need not be differentiable.
    """

    def prepare(self) -> None:
        super().prepare()
        self.add_stage("accept", "accept", 1, agreeing=True)
        payoff = self.payoff
        if payoff.needs_others or (self.game.payments_draw_lots and not payoff.has_formula):
            self.add_stage("critic", "effort", self.contract_width, agreeing=True)
        self.clock = Clock()

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        """One whole step."""
        settings, mechanism, stages = self.settings, self.game.mechanism, self.stages
        step = self.clock.tick(progress, settings, rng)

        # Draw types of its own, and markets in which the others play as they do now.
        anchors = draw_anchors(self, rng)
        many, few = draw_markets(self, step)

        # Improve the decisions from the last to the first, each given those after it.
        works, has_critic = not mechanism.verifies_work, "critic" in stages
        reconsiders = step.number <= settings.warm_up or step.number % settings.accept_every == 0
        if (works or has_critic or reconsiders) and (
            situations := draw_situations(self, anchors, many, few, step)
        ):
            if works:
                if step.number % settings.report_every == 0 or step.cooling < 0.3:
                    improve_report(self, situations, step)
                improve_effort(self, situations, step)
            if has_critic:
                improve_critic(self, situations, step)
            if reconsiders:
                improve_acceptance(self, situations, step)
        if mechanism.takes_bids:
            improve_bids(self, anchors, many, few, step)

        # Steps shrink faster while no strategy drifts. Cold and still calm, it has settled.
        response_drift = max(stages["effort"].drift, stages["report"].drift)
        self.clock.observe(stages["bid"].drift, response_drift, settings)
        self.settled = self.clock.settled

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return accepts(self, types, contracts)

    def state(self) -> dict[str, Tensor]:
        return super().state() | {f"clock.{key}": x for key, x in self.clock.state().items()}

    def restore(self, state: dict[str, Tensor]) -> None:
        if not section(state, "critic") and not self.payoff.needs_others:
            self.stages.pop("critic", None)  # release 0.1.0 had none
        super().restore(state)
        self.clock.restore(section(state, "clock"))
