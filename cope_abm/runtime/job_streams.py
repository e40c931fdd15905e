"""Random numbers of its own for each of a user's jobs, wherever the job runs.

A worker holds a copy of every generator that its job uses. Left alone, all copies would draw the
same numbers. So for job k, a generator whose state has the digest d is seeded with d + k. The
numbers then follow from the user's own seed, and do not depend on the number of cores.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from cope_abm.errors import InputError, InternalError, blamed
from cope_abm.runtime.generators import GLOBAL, digest, reseed, seeded
from cope_abm.runtime.kept_generators import generators_in, variables_of
from cope_abm.runtime.pickling import generators_sent_with
from cope_abm.runtime.workers import parallel_map


def map_with_own_streams(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int, task: str
) -> list[Any]:
    """`parallel_map`, in which no two jobs draw the same numbers from a generator they share.

    A generator that a job drew from moves on, as it would in a loop, so that a second call draws
    new numbers. Every other generator is left as it was.
    """
    everywhere, carried = generators_sent_with(function), list(map(generators_sent_with, jobs))
    users = Counter(generator for generators in carried for generator in generators)
    shared = everywhere | {generator for generator, count in users.items() if count > 1}
    global_digests = [digest(generator) for generator in GLOBAL]
    wrapped = [
        (function, job, number, shared, carried[number] - shared, global_digests)
        for number, job in enumerate(jobs)
    ]
    answers = parallel_map(_do_job, wrapped, workers, task)

    drawn_from = {one for _, digests in answers for one in digests}
    for generator in [*GLOBAL, *_kept(function) | shared]:
        if (start := digest(generator)) in drawn_from:
            reseed(generator, start + len(jobs))
    return [result for result, _ in answers]


def _do_job(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    number: int,
    shared: set[Any],
    own: set[Any],
    global_digests: list[int],
) -> tuple[Any, list[int]]:
    """The job's result, and the digests that the generators it drew from had at the start."""
    kept = list((_kept(function) | shared) - own)
    generators, starts = [*GLOBAL, *kept], [*global_digests, *map(digest, kept)]
    with seeded(generators, [start + number for start in starts]):
        before = [digest(generator) for generator in generators]
        try:
            result = function(*arguments)
        except (InputError, InternalError):
            raise
        except Exception as error:
            raise blamed(error, "a job", function) from error
        moved = [digest(one) != old for one, old in zip(generators, before, strict=True)]
    return result, [start for start, has_moved in zip(starts, moved, strict=True) if has_moved]


def _kept(function: Callable[..., Any]) -> set[Any]:
    """These include the generators of imported modules, which a job need not carry with it."""
    return set(generators_in(variables_of(function)))
