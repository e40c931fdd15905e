import functools
import os
import signal
import threading
from pathlib import Path

import pytest
from distributed import LocalCluster
from support import slow

from cope_abm import InputError, Scenario
from cope_abm.runtime import cluster, workers
from cope_abm.runtime.cores import cpu_quotas
from cope_abm.runtime.workers import Workers

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def run_jobs(function, jobs, count, scheduler=None):
    with Workers(count, scheduler) as pool:
        return list(pool.map(function, jobs))


def fragile(log):
    """A job that no worker can import, as in a notebook. It notes each start in `log`."""

    def job(number):
        with log.open("a") as file:
            file.write(f"{number}\n")
        if number == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return 6 // number

    return job


def assert_only_the_bad_jobs_fail(log, scheduler=None):
    assert sorted(run_jobs(fragile(log), [(0,), (1,), (2,), (3,)], 2, scheduler)) == [
        (0, None, "ZeroDivisionError: integer division or modulo by zero"),
        (1, None, "its worker process died 2 times"),
        (2, 3, None),
        (3, 2, None),
    ]
    assert sorted(log.read_text().split()) == ["0", "1", "1", "2", "3"]


@pytest.mark.parametrize("fork", [True, slow(False)])
def test_a_death_costs_no_other_job(fork, tmp_path, monkeypatch):
    monkeypatch.setattr(workers, "can_fork", lambda: fork)
    assert_only_the_bad_jobs_fail(tmp_path / "log")


@pytest.mark.slow
def test_dask_tries_a_fatal_job_twice(tmp_path):
    with LocalCluster(n_workers=1, processes=True, **LOOPBACK) as local:
        assert_only_the_bad_jobs_fail(tmp_path / "log", local.scheduler_address)


@pytest.mark.slow
def test_a_recursive_cached_function_travels():
    @functools.cache
    def fibonacci(n):
        return n if n < 2 else fibonacci(n - 1) + fibonacci(n - 2)

    assert list(run_jobs(fibonacci, [(60,)], 1)) == [(0, 1_548_008_755_920, None)]


def test_what_cannot_be_sent_is_named():
    with pytest.raises(InputError, match=r"cannot be sent.*lock"):
        list(run_jobs(print, [(threading.Lock(),)], 1))


@pytest.mark.slow
def test_a_cluster_without_workers_says_so_and_its_loss_leaves_a_table(capsys, monkeypatch):
    monkeypatch.setattr(cluster, "CONTACT_SECONDS", 2)
    with LocalCluster(n_workers=0, processes=False, protocol="tcp://", **LOOPBACK) as local:
        threading.Timer(3, local.close).start()
        grid = {"agents": [2, 3]}
        result = Scenario().sweep(grid, task="evaluate", scheduler=local.scheduler_address)
    assert "has no workers" in capsys.readouterr().err
    assert result.failed == 2
    assert "went away" in (result.folder / "sweep.csv").read_text()


@pytest.mark.parametrize(
    ("files", "quotas"),
    [
        ({"cpu.max": "150000 100000\n"}, [1.5]),
        ({"cpu.max": "max 100000\n"}, []),
        ({"jobs/cpu.max": "400000 100000", "jobs/7/cpu.max": "max 100000"}, [4]),
        ({"cpu/cpu.cfs_quota_us": "200000\n", "cpu/cpu.cfs_period_us": "100000\n"}, [2]),
        ({"cpu/cpu.cfs_quota_us": "-1\n", "cpu/cpu.cfs_period_us": "100000\n"}, []),
    ],
)
def test_a_containers_cpu_quota_is_read(files, quotas):
    for name, text in {**files, "membership": "0::/jobs/7\n"}.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
    assert list(cpu_quotas(Path(), Path("membership"))) == quotas
