"""Whole runs with default settings. Each claim of truthful play stands beside a control."""

import numpy as np
import pytest
import torch
from support import (
    BRIEF,
    assert_best_responses_to_homogeneous,
    assert_truthful,
    rms,
    slow,
    tensor,
)

from cope_abm import Scenario


@pytest.mark.parametrize("cost", ["linear", slow("quadratic")])
def test_truthful_play_emerges_under_cope(cost):
    run = Scenario(cost=cost).run()
    assert_truthful(run.summary)
    start = run.curves.iloc[0]
    assert min(start["bid_error"], start["effort_error"], start["report_error"]) > 0.1

    rows = run.markets.query("accepted == 1 and effort > 0")
    posterior = rows["effort"] * rows["observation"] / (1 + rows["effort"])
    assert rms(rows["bid"] - rows["type"]) <= 0.005
    assert rms(rows["report"] - posterior) == pytest.approx(run.summary["report_error"], rel=0.2)
    # Rare types near a cost of 0 do much of the work, so their effort must be right too.
    market = run.market()
    types = tensor([[1e-7], [1e-6], [1e-5]])
    contracts = market.game.contracts(torch.cat([types, types.new_full((3, 4), 0.5)], 1))[:, :1]
    assert market.leaders[0].effort(types, contracts) == pytest.approx(contracts.effort, rel=0.05)
    # The same strategies are no best response to another mechanism.
    assert run.audit("face-value").verdict == "manipulable"


def test_agents_best_respond_to_the_homogeneous_rule():
    run = Scenario("homogeneous").run()
    assert_best_responses_to_homogeneous(run, power=2)
    assert "takes no bids" in run.summary["explanation"]


@pytest.mark.parametrize(("name", "direction"), [("cope-printed", -1), slow("face-value", 1)])
def test_the_same_learner_exploits_the_controls(name, direction):
    run = Scenario(name, training={"attempts": 1}).run()
    hired = run.markets.query("accepted == 1")
    assert run.truthful is False
    assert direction * (hired["bid"] - hired["type"]).mean() > 0.05


def test_an_unconverged_run_says_what_to_try():
    summary = Scenario(**BRIEF).run().summary
    assert (summary["converged"], summary["truthful"]) == (False, False)
    assert "Try more training.steps" in summary["explanation"]


def test_truthful_agents_are_not_called_truthful_where_a_gain_exists():
    run = Scenario("bell-curve", population=[{"agent": "truthful"}]).run()
    assert run.summary["bid_error"] == 0
    assert run.truthful is False


@pytest.mark.parametrize("family", ["network", "piecewise-linear"])
def test_learners_start_far_from_the_truth_and_blind_to_the_mechanism(family):
    types = tensor(np.linspace(0.01, 0.99, 50)[:, None])
    for seed in range(5):
        cope, control = (
            Scenario(mechanism=name, seed=seed, policies={"bid": family}).market().leaders[0]
            for name in ("cope", "face-value")
        )
        assert rms((cope.bid(types) - types).numpy()) > 0.05
        assert cope.bid(types).equal(control.bid(types))
