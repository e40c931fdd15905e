"""What the manual promises of work in other processes."""

import functools
import os
import signal
import subprocess
import sys
import threading
from pathlib import Path

import psutil
import pytest
from distributed import LocalCluster
from support import wait_for

from cope_abm import InputError, Scenario, Study
from cope_abm.runtime import cluster
from cope_abm.runtime.workers import Workers

pytestmark = pytest.mark.workers

LOOPBACK = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}


def fragile(log):
    """A job that no worker can import, as in a notebook. It notes each start in `log`."""

    @functools.cache
    def sixth(number):
        return 6 // number

    def job(number):
        with log.open("a") as file:
            file.write(f"{number}\n")
        if number == 1:
            os.kill(os.getpid(), signal.SIGKILL)
        return sixth(number)

    return job


def assert_only_the_bad_jobs_fail(log, scheduler=None):
    with Workers(2, scheduler) as pool:
        ended = sorted(pool.map(fragile(log), [(0,), (1,), (2,), (3,)]))
    assert [result for _, result, _ in ended] == [None, None, 3, 2]
    assert "ZeroDivisionError" in ended[0][2]
    assert "died" in ended[1][2]
    assert sorted(log.read_text().split()) == ["0", "1", "1", "2", "3"]


@pytest.mark.slow
def test_a_death_costs_no_other_job(tmp_path):
    assert_only_the_bad_jobs_fail(tmp_path / "log")


@pytest.mark.slow
def test_dask_tries_a_fatal_job_twice(tmp_path):
    with LocalCluster(n_workers=1, processes=True, **LOOPBACK) as local:
        assert_only_the_bad_jobs_fail(tmp_path / "log", local.scheduler_address)


def test_what_cannot_be_sent_is_named(monkeypatch):
    monkeypatch.setattr("cope_abm.api.study.cores", lambda: 2)
    with pytest.raises(InputError, match=r"cannot be sent.*lock"):
        Study("s").map(print, [(threading.Lock(),)] * 2)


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


NO_GUARD = """
import os, pathlib, signal, time, cope_abm

signal.signal(signal.SIGINT, signal.default_int_handler)
print("started", flush=True)
parent = os.getpid()

class Stuck(cope_abm.Cope):
    def contracts(self, bids):
        if os.getpid() != parent:
            pathlib.Path(f"{os.getpid()}.pid").touch()
            time.sleep(600)
        return super().contracts(bids)

cope_abm.Scenario(mechanism=Stuck).sweep({}, task="evaluate")
"""


@pytest.mark.parametrize(
    "end", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_script_needs_no_guard_and_leaves_no_orphan(end):
    Path("study.py").write_text(NO_GUARD)
    script = subprocess.Popen([sys.executable, "study.py"], stdout=subprocess.PIPE, text=True)
    (note,) = wait_for(lambda: list(Path().glob("*.pid")), script)
    assert int(note.stem) in [one.pid for one in psutil.Process(script.pid).children()]
    script.send_signal(end)
    # The pipe stays open for as long as any process that has inherited it lives.
    assert script.communicate(timeout=60)[0].split() == ["started"]
