import os
import time

import pytest

from cope_abm import InputError
from cope_abm.runtime import aside as module
from cope_abm.runtime.aside import aside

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
    with aside(os.getpid) as result:
        assert (result() != os.getpid()) == forks
        assert result() == result()


def test_an_error_reaches_the_caller(forks):
    def fail():
        raise InputError("the cause")

    with aside(fail) as result, pytest.raises(InputError, match="the cause"):
        result()


def test_the_death_of_the_copy_costs_no_result(forks):
    parent = os.getpid()
    with aside(lambda: 42 if os.getpid() == parent else os._exit(1)) as result:
        assert result() == 42


def test_unwanted_work_is_dropped(forks):
    before = set(module.multiprocessing.active_children())
    with aside(lambda: time.sleep(3600)):
        pass
    assert set(module.multiprocessing.active_children()) <= before
