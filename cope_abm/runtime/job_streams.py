"""Random numbers of its own for each of a user's jobs, wherever the job runs.

A worker holds a copy of every generator that its job uses. Left alone, all copies would draw the
same numbers. So for job k, a generator whose state has the digest d is seeded with d + k. The
numbers then follow from the user's own seed, and do not depend on the number of cores.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from cope_abm.runtime.generators import GLOBAL, digest, reseed, seeded
from cope_abm.runtime.pickling import generators_sent_with
from cope_abm.runtime.workers import parallel_map


def map_with_own_streams(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int, task: str
) -> list[Any]:
    """`parallel_map`, in which no two jobs draw the same numbers from a generator they share.

    A generator that a job drew from moves on, as it would in a loop, so that a second call draws
    new numbers. Every other generator is left as it was.
    """
    carried = [generators_sent_with(job) for job in jobs]
    users = Counter(generator for generators in carried for generator in generators)
    of_several = {generator for generator, count in users.items() if count > 1}
    shared = list(generators_sent_with(function) | of_several)
    starts = [digest(generator) for generator in (*GLOBAL, *shared)]
    wrapped = [
        (function, job, shared, [start + number for start in starts])
        for number, job in enumerate(jobs)
    ]
    answers = parallel_map(_do_job, wrapped, workers, task)
    for place, generator in enumerate((*GLOBAL, *shared)):
        if any(drew[place] for _, drew in answers):
            reseed(generator, starts[place] + len(jobs))
    return [result for result, _ in answers]


def _do_job(
    function: Callable[..., Any], arguments: tuple[Any, ...], shared: list[Any], seeds: list[int]
) -> tuple[Any, list[bool]]:
    """The job's result, and whether it drew from each of the global and the `shared` generators."""
    generators = [*GLOBAL, *shared]
    with seeded(generators, seeds):
        before = [digest(generator) for generator in generators]
        result = function(*arguments)
        return result, [digest(one) != old for one, old in zip(generators, before, strict=True)]
