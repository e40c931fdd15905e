"""The agent that the main experiment trains. Copy this file to build a learner of your own."""

import numpy as np

from cope_abm import GradientLearner


class Learner(GradientLearner):
    """Learns its bid, acceptance, effort and report together, from a random start.

    It is made of three things.

    - Four policies, one for each decision. `bid`, `accept`, `effort` and `report` play them, and
      the scenario's `policies` keys choose their family.
    - Its `settings`, its sizes of step and its safeguards. To try another, write
      `settings = dataclasses.replace(GradientLearner.settings, anchors=128)` in this class.
    - The step below, which training calls until the learner has settled.

    To fix one decision by a rule, override its method and leave its line out of the step. The
    other decisions are then learned as the best that go with that rule.
    """

    def learn(self, progress: float, rng: np.random.Generator) -> None:
        # Draw types of its own, and markets in which the others play as they do now.
        batch = self.begin_step(progress, rng)

        # Go through the game backward, so that each decision is judged by those that follow it.
        self.improve_report(batch)  # for this observation, would a higher report pay more?
        self.improve_effort(batch)  # under this contract, would more effort?
        self.improve_acceptance(batch)  # is the contract then better than declining?
        self.improve_bid(batch)  # and would a higher bid win contracts that are worth more?

        # Take smaller steps once the policies no longer drift, and in the end stop.
        self.end_step()
