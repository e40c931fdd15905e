"""The same seed gives the same numbers, whatever the user's process has set or is running."""

import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from functools import partial

import numpy as np
import pytest
import torch
from support import BRIEF, ROOT, tensor

from cope_abm import Bidder, Scenario, load_run
from cope_abm.runtime.generators import reproducible


class Moody(Bidder):
    def effort(self, types, contracts):
        assert torch.get_num_threads() == 1
        mood = torch.rand(types.shape) + np.random.random() + random.random()
        return contracts.effort * mood


def numbers(seed):
    crowd = [{"agent": Moody, "count": 1}, {"agent": "learner"}]
    settings = {"population": crowd, "cost": lambda q, t: t * q, "signal": {"loss": "absolute"}}
    scenario = Scenario(seed=seed, **settings)
    market = scenario.market()
    market.markets = 16
    market.step()
    return scenario.warnings(), market.round.payments.tolist()


@contextmanager
def default(setter, value, usual):
    setter(value)
    try:
        yield
    finally:
        setter(usual)


SETTINGS = {
    "float64": partial(default, torch.set_default_dtype, torch.float64, torch.float32),
    "float16": partial(default, torch.set_default_dtype, torch.float16, torch.float32),
    "device": partial(default, torch.set_default_device, "meta", None),
    "threads": partial(default, torch.set_num_threads, 2, 1),
    "no_grad": torch.no_grad,
    "inference_mode": torch.inference_mode,
}


def state():
    modes = torch.is_grad_enabled(), torch.is_inference_mode_enabled(), torch.get_num_threads()
    generators = torch.get_rng_state().tolist(), str(np.random.get_state()), random.getstate()
    return modes, generators, torch.empty(0).dtype, torch.empty(0).device


@pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)
def test_pytorchs_settings_change_nothing_and_are_left_alone(setting):
    with setting():
        before = state()
        found = numbers(0)
        assert state() == before
    assert found == numbers(0)


@pytest.mark.parametrize("name", ["device", "inference_mode"])
def test_a_stored_run_bids_as_it_did_under_any_setting(name):
    run = load_run(ROOT / "tests/stored/format-1")
    with SETTINGS[name]():
        before = state()
        market = run.market()
        market.markets = 64
        market.step()
        assert state() == before
    bids = market.leaders[0].bid(tensor(run.strategy[["type"]]))
    assert bids.numpy() == pytest.approx(run.strategy[["bid"]].to_numpy(), abs=1e-6)


def test_threads_get_the_numbers_of_their_seeds():
    with ThreadPoolExecutor(3) as pool:
        assert list(pool.map(numbers, range(3))) == [numbers(seed) for seed in range(3)]


def test_a_nested_block_leaves_the_outer_ones_draws_alone():
    def draws():
        return float(torch.rand(())), np.random.random(), random.random()

    with reproducible(1):
        expected = draws()
    with reproducible(1):
        with reproducible(2):
            assert draws() != expected
        assert draws() == expected
    assert len(set(expected)) == 3


@pytest.mark.slow
def test_whole_experiments_give_the_same_numbers_too():
    def results(name):
        with SETTINGS.get(name, nullcontext)():
            scenario = Scenario(**BRIEF, evaluation={"trials": 256}, stress={"trials": 256})
            run = scenario.run(name)
            return (
                run.summary["bid_error"],
                run.evaluate().to_dict(),
                run.audit().regret,
                scenario.audit().regret,
                scenario.evaluate().to_dict(),
                scenario.stress("shader", f"{name}-stress").table.to_json(),
            )

    expected = results("plain")
    for name in ("float64", "device", "inference_mode"):
        assert results(name) == expected, name
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(results, ["first", "second"])) == [expected] * 2


def test_importing_leaves_the_start_method_to_the_host():
    """Choosing one raises an error if it has been fixed already."""
    code = "from cope_abm import Scenario\nimport multiprocessing as m\nm.set_start_method('spawn')"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
