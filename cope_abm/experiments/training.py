"""The training loop."""

import time
from collections.abc import Callable

from cope_abm.market import Market
from cope_abm.market.draws import reproducible, stream
from cope_abm.market.guard import call
from cope_abm.output.checkpoint import History
from cope_abm.output.progress import progress

MEASUREMENTS = 20  # points on a curve in each attempt


def attempt_length(market: Market, steps: int) -> int:
    return steps * max((leader.patience for leader in market.leaders if leader.learns), default=0)


def train(
    market: Market, seed: int, length: int, history: History, watch: Callable[[], None], task: str
) -> None:
    """Train to the end of the attempt that `history` is in. An attempt is `length` steps.

    A step's randomness depends on its number alone, so training resumes exactly.
    """
    learners = [leader for leader in market.leaders if leader.learns]
    crowd = -(-market.game.economy.agents // 40)  # a measurement plays every agent, a step only few
    every = max(1, length // max(4, MEASUREMENTS // crowd))
    early = (1, 3, 6) if crowd == 1 else ()  # much is learned in the first few steps
    first = history.step % length
    with progress(task, length, first) as advance:
        for step in range(first, length):
            started, rng = time.perf_counter(), stream(seed, "training", history.step)
            with reproducible(int(rng.integers(1 << 62))):
                for learner in learners:
                    call(learner, "learn", step / length, rng)
            history.step += 1
            history.seconds += time.perf_counter() - started
            if (step + 1) % every == 0 or step + 1 == length or history.step in early:
                with reproducible(seed):
                    watch()
            advance()
