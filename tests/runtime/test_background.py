import os
import threading
import time

import pytest

from cope_abm import InputError
from cope_abm.runtime import workers as module
from cope_abm.runtime.workers import in_background

pytestmark = pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")


@pytest.fixture(params=["a second core", "one core"])
def forks(request, monkeypatch):
    forks = request.param == "a second core"
    if forks and not hasattr(os, "fork"):
        pytest.skip("this system cannot fork")
    monkeypatch.setattr(module, "can_fork", lambda: True)
    monkeypatch.setattr(module, "cores", lambda: 1 + forks)
    return forks


def test_work_is_done_in_a_copy_where_a_core_is_free(forks):
    with in_background(os.getpid) as result:
        assert (result() != os.getpid()) == forks
        assert result() == result()


def test_an_error_reaches_the_caller(forks):
    def fail():
        raise InputError("the cause")

    with in_background(fail) as result, pytest.raises(InputError, match="the cause"):
        result()


def test_the_death_of_the_copy_costs_no_result(forks):
    parent = os.getpid()
    with in_background(lambda: 42 if os.getpid() == parent else os._exit(1)) as result:
        assert result() == 42


def test_unwanted_work_is_dropped(forks):
    before = set(module.multiprocessing.active_children())
    with in_background(lambda: time.sleep(3600)):
        pass
    assert set(module.multiprocessing.active_children()) <= before


def test_work_that_cannot_be_pickled_is_done_here(forks):
    with in_background(lambda lock: (lock.locked(), os.getpid()), threading.Lock()) as result:
        assert result() == (False, os.getpid())
