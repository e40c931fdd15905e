"""When training stops, and that it can be taken up again exactly."""

import numpy as np
import pytest
from support import rms, slow, tensor
from training_by_hand import take_steps, trained

from cope_abm import Contracts, GradientLearner, Mechanism, Scenario
from cope_abm.learning.schedule import PlateauSchedule
from cope_abm.learning.settings import Settings


def steps_until_settled(schedule, drift, length=280):
    for step in range(length):
        schedule.tick(step / length, None)
        schedule.observe(drift, 0.0, Settings())
        if schedule.settled:
            return step + 1
    return None


def test_the_clock_stops_only_a_calm_first_attempt():
    assert steps_until_settled(PlateauSchedule(), drift=1.0) is None
    schedule = PlateauSchedule()
    assert steps_until_settled(schedule, drift=0.0) == pytest.approx(10 + 280 / 3.5, abs=1)
    assert steps_until_settled(schedule, drift=0.0) is None  # the audit has asked for more
    assert steps_until_settled(PlateauSchedule(), drift=0.0, length=560) > 160


@pytest.mark.parametrize("high", [1e-6, slow(1e6)])
def test_an_auction_settles_early_in_any_units_far_from_truthful_bids(high):
    market, steps = trained("first-price", types={"high": high})
    types = np.linspace(0, 1, 101)[:, None]
    bids = market.leaders[0].bid(tensor(high * types)).numpy() / high
    assert rms(bids - types - (1 - types) / 3) <= 0.002
    assert steps < 140


def test_stopping_early_can_be_switched_off():
    class TakeIt(Mechanism):
        takes_bids, verifies_work = False, True

        def contracts(self, bids):
            return Contracts(1 + 0 * bids, 0.2 + 0 * bids, 0 * bids, 0 * bids)

    assert trained(mechanism=TakeIt)[1] < 100
    assert trained(mechanism=TakeIt, training={"stop_early": False})[1] == 280


@pytest.mark.parametrize("name", ["cope-linear", "contest"])
def test_a_restored_learner_goes_on_exactly(name):
    first, second = (Scenario(name, seed=seed).market().leaders[0] for seed in (0, 1))
    take_steps(first, range(11))
    second.restore({key: value.clone() for key, value in first.state().items()})
    for learner in (first, second):
        take_steps(learner, range(11, 17))
    assert first.state().keys() == second.state().keys()
    assert all(value.equal(second.state()[key]) for key, value in first.state().items())


def test_the_step_shown_in_the_agents_folder_is_the_librarys():
    shown, own = (
        Scenario(population=[{"agent": agent}]).market().leaders[0]
        for agent in ("learner", GradientLearner)
    )
    for learner in (shown, own):
        take_steps(learner, range(3))
    assert all(value.equal(own.state()[key]) for key, value in shown.state().items())
