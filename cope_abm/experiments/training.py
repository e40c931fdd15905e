"""The training loop."""

import time
from collections.abc import Callable

from cope_abm.market import Market
from cope_abm.market.guard import call
from cope_abm.output.checkpoint import History
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.progress import progress

MEASUREMENTS = 20  # points on a curve, if an attempt takes all its steps
FEWEST_MEASUREMENTS = 4
CROWD = 40  # agents for each of which measurements get rarer: they play every agent, a step few
EARLY = (1, 3, 6)  # steps that are measured too, since much is learned in them


def train(
    market: Market, seed: int, length: int, history: History, watch: Callable[[], None], task: str
) -> None:
    """Train to the end of the attempt that `history` is in: `length` steps, or until all settle.

    A step's randomness depends on its number alone, so training resumes exactly.
    """
    learners = [leader for leader in market.leaders if leader.learns]
    crowds = -(-market.game.economy.agents // CROWD)
    every = max(1, length // max(FEWEST_MEASUREMENTS, MEASUREMENTS // crowds))
    early = EARLY if crowds == 1 else ()
    with progress(task, length, history.steps_in_attempt) as advance:
        for step in range(history.steps_in_attempt, length):
            started, rng = time.perf_counter(), stream(seed, "training", history.step)
            with reproducible(int(rng.integers(1 << 62))):
                for learner in learners:
                    call(learner, "learn", step / length, rng)
            history.step += 1
            history.seconds += time.perf_counter() - started
            if step + 1 == length or all(learner.settled for learner in learners):
                history.ends.append(history.step)
            if history.between_attempts or (step + 1) % every == 0 or history.step in early:
                with reproducible(seed):
                    watch()
            advance()
            if history.between_attempts:
                return
