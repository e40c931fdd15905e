"""Jobs on a Dask cluster."""

import pickle
import sys
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from cope_abm.errors import InputError
from cope_abm.runtime.jobs import DEATHS, DIED, Ended, Failure, pack, perform, unpack

POLL_SECONDS = 0.2
CONTACT_SECONDS = 10  # of silence, after which the scheduler counts as gone


def run_on_cluster(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], address: str
) -> Iterator[Ended]:
    """As `Workers.map`. If the scheduler goes away, every unfinished job fails with that reason."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError(
            '--scheduler needs Dask: run pip install ".[cluster]" in the checkout'
        ) from None
    packed = {number: pack((function, job)) for number, job in enumerate(jobs)}
    try:
        client = Client(address, timeout=CONTACT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    with client:
        for ended in _while_connected(client, dict(packed), address):
            del packed[ended[0]]
            yield ended
    for number in packed:
        yield number, None, Failure(f"the Dask scheduler at {address} went away")


def _while_connected(client: Any, packed: dict[int, bytes], address: str) -> Iterator[Ended]:
    from distributed import KilledWorker

    batch, blamed = f"cope-abm-{uuid.uuid4().hex}", Counter[int]()

    def submit(number: int) -> Any:
        return client.submit(_counted, packed[number], [batch, str(number)], pure=False)

    try:
        running, had_workers = {number: submit(number) for number in packed}, True
        while running and client.status == "running":
            for number, future in list(running.items()):
                status = future.status
                if status == "cancelled":  # as all futures are when the connection breaks
                    return
                if status not in ("finished", "error"):
                    continue
                del running[number]
                if status == "finished":
                    yield number, *unpack(future.result())
                elif isinstance(future.exception(), KilledWorker) and blamed[number] < len(packed):
                    # Dask also blames a job that only waited behind a fatal one.
                    blamed[number] += 1
                    running[number] = submit(number)
                else:
                    yield number, None, Failure.of(future.exception())
            has_workers = bool(client.nthreads())
            if had_workers and not has_workers:
                print(f"Waiting: the Dask scheduler at {address} has no workers.", file=sys.stderr)
            had_workers = has_workers
            time.sleep(POLL_SECONDS)
        client.set_metadata(batch, None)
    except Exception:
        if _answers(client):  # a lost connection shows as any of several errors
            raise


def _answers(client: Any) -> bool:
    try:
        client.nthreads()
    except Exception:
        return False
    return client.status == "running"


def _counted(packed: bytes, key: list[str]) -> bytes:
    """On a worker: do the job, unless it has already been started `DEATHS` times.

    Dask's own limit is a setting of the scheduler, which may serve other people too.
    """
    from distributed import get_client

    client = get_client()
    starts, answer = client.get_metadata(key, (0, None))
    if answer is None and starts < DEATHS:
        client.set_metadata(key, (starts + 1, None))
        answer = perform(packed)
        client.set_metadata(key, (starts + 1, answer))  # safe from this worker's later death
    return answer or pickle.dumps((None, DIED))
