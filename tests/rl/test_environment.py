"""The Gymnasium environment, against payoffs worked out by hand."""

import pickle
import sys

import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.wrappers.vector import RecordEpisodeStatistics
from hypothesis import given, settings
from hypothesis import strategies as st
from support import BRIEF, tensor

from cope_abm import Contracts, InputError, Mechanism, Scenario, load_run


class Lottery(Mechanism):
    def contracts(self, bids):
        hired = (self.draw_uniform(bids) < 0.5).double()
        return Contracts(hired, hired, hired, hired)


def column(environment, observations, name):
    return observations[..., environment.observation_names.index(name)].astype(float)


def episodes(environment, action, seed=0):
    """The four tables of observations, and the rewards, if all markets always take `action`."""
    seen, actions = [environment.reset(seed=seed)[0]], np.tile(action, (environment.num_envs, 1))
    for stage in range(3):
        observations, rewards, ended, _, _ = environment.step(actions)
        seen.append(observations)
        assert ended.all() == (stage == 2)
        assert stage == 2 or not rewards.any()
    return seen, rewards


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "keys",
    [
        {},
        {"cost": "linear", "signal": "poisson", "agents": 1},
        {"mechanism": "contest"},
        {"mechanism": "first-price", "risk_aversion": 1},
        {"mechanism": Lottery},
    ],
    ids=str,
)
def test_it_passes_gymnasiums_check(keys):
    check_env(Scenario(**keys).environment(), skip_render_check=True)


def test_the_reward_is_the_payment_less_the_cost():
    # The rule pays 2 − 3·(truth − report)². The action reports 5·0.1, so the mean loss is 1.25.
    class Posted(Mechanism):
        def contracts(self, bids):
            return Contracts(1 + 0 * bids, 2 + 0 * bids, 3 + 0 * bids, 0 * bids)

    environment = Scenario(mechanism=Posted).environment(4096)
    seen, rewards = episodes(environment, [0, 1, 0.5, 0.1])
    effort, types = environment.effort_unit * 9.99, (column(environment, seen[0], "type") + 1) / 2
    assert np.mean(rewards + types * effort**2 / 2) == pytest.approx(2 - 3 * 1.25, abs=0.02)
    assert np.sinh(column(environment, seen[1], "fee")) == pytest.approx(2 / environment.money_unit)
    assert column(environment, seen[2], "observation").std() == pytest.approx(1, abs=0.01)
    assert not episodes(environment, [0, -1, 0.5, 0.1])[1].any()


def test_the_agent_sees_nothing_of_the_others_or_of_what_comes_later():
    crowds = [[{"agent": "truthful", "count": 1}, {"agent": kind}] for kind in ("herd", "shirker")]
    environments = [Scenario("contest", population=crowd).environment(64) for crowd in crowds]
    (seen, rewards), (other, other_rewards) = (
        episodes(one, [0, 1, 0, 0.1]) for one in environments
    )
    assert np.array_equal(seen, other)
    assert not np.array_equal(rewards, other_rewards)
    names = np.array(environments[0].observation_names)
    assert set(names[seen[0].any(0)]) == {"bid_stage", "type"}
    assert not {"accepted", "effort", "observation"} & set(names[seen[1].any(0)])
    idle = episodes(environments[0], [0, 1, -1, 0])[0]
    assert not column(environments[0], idle[2], "observation").any()


def test_a_seed_fixes_all_later_episodes_also_in_a_copy():
    environment = Scenario(mechanism=Lottery).environment(8)
    first = episodes(environment, [0, 1, 0, 0], seed=3)[1]
    twin = pickle.loads(pickle.dumps(environment))
    twin.gain(lambda seen: np.zeros((len(seen), 4)), markets=64)
    second = episodes(environment, [0, 1, 0, 0], seed=None)[1]
    assert np.array_equal(second, episodes(twin, [0, 1, 0, 0], seed=None)[1])
    assert np.array_equal(first, episodes(environment, [0, 1, 0, 0], seed=3)[1])
    assert not np.array_equal(first, second)


def test_parallel_markets_reset_in_the_next_step():
    environment = RecordEpisodeStatistics(Scenario().environment(4))
    environment.reset(seed=0)
    steps = [environment.step(environment.action_space.sample()) for _ in range(7)]
    assert [bool(step[2].all()) for step in steps] == [
        False,
        False,
        True,
        False,
        False,
        False,
        True,
    ]
    assert steps[-1][4]["episode"]["l"].tolist() == [3] * 4
    assert steps[-1][4]["episode"]["r"] == pytest.approx(steps[-1][1])


@pytest.mark.parametrize(
    ("rival", "gain"),
    [
        ("learner", 1 / 12),  # plays truthfully, and E (1 − θ)²/4 = 1/12
        ({"name": "shader", "factor": 0.5}, 0),  # never bids above 1/2
    ],
)
def test_the_gain_of_a_known_deviation_among_the_scenarios_agents(rival, gain):
    environment = Scenario("first-price", agents=2, population=[{"agent": rival}]).environment()

    def halfway_up(seen):
        bid = (column(environment, seen, "type") + 1) / 2  # the action for b = (1 + θ)/2
        return np.stack([bid, *[0 * bid] * 3], 1)

    found = environment.gain(halfway_up, markets=8192)
    assert found["gain"] == pytest.approx(gain, abs=0.002)
    assert found["gain_low"] - 1e-12 <= gain <= found["gain_high"] + 1e-12
    assert found["truthful_payoff"] == pytest.approx(0, abs=1e-12)


def test_the_others_can_play_as_a_stored_run_learned():
    scenario = Scenario("first-price", agents=2, **BRIEF)
    run = load_run(scenario.run().folder)
    environment = scenario.replace(mechanism="second-price").environment(4096, others=run)
    seen, rewards = episodes(environment, [-1, 1, 0, 0])  # a bid of 0 is paid the rival's
    prices = rewards + (column(environment, seen[0], "type") + 1) / 2
    learned = run.market().leaders[0].bid(tensor(np.linspace(0, 1, 4096))[:, None])
    assert prices.mean() == pytest.approx(float(learned.mean()), abs=0.002)
    assert abs(prices.mean() - 0.5) > 0.05
    with pytest.raises(InputError, match=r"agents is 2.* 3"):
        scenario.replace(agents=3).environment(others=run)


def test_the_agent_takes_the_types_of_its_group():
    crowd = [{"count": 1}, {"name": "dear", "count": 1, "types": {"low": 0.8, "high": 1}}]
    scenario = Scenario("first-price", agents=2, population=crowd)
    rewards = episodes(scenario.environment(256, group="dear"), [-1, 1, 0, 0])[1]
    assert rewards.mean() == pytest.approx(-0.9, abs=0.01)


@settings(max_examples=15)
@given(action=st.lists(st.floats(-1e30, 1e30), min_size=4, max_size=4))
def test_any_finite_action_gives_finite_rewards_and_observations_in_their_space(action):
    environment = Scenario().environment(4)
    seen, rewards = episodes(environment, action)
    assert np.isfinite(rewards).all()
    assert all(observations in environment.observation_space for observations in seen)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"markets": 0}, "markets must be a whole number"),
        ({"group": "lerner"}, "Did you mean 'learner'"),
        ({"others": "runs/cope"}, "load_run"),
    ],
)
def test_bad_arguments_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario().environment(**keys)


@pytest.mark.parametrize(
    ("action", "message"),
    [([0, 0], r"shape \[1, 2\]"), ([0, 0, np.nan, 0], "NaN"), ("bid", "4 finite numbers")],
)
def test_a_bad_action_is_refused_and_the_episode_goes_on(action, message):
    environment = Scenario().environment()
    with pytest.raises(InputError, match=r"call reset\(\) first"):
        environment.step([0, 0, 0, 0])
    environment.reset(seed=0)
    with pytest.raises(InputError, match=message):
        environment.step(action)
    assert column(environment, environment.step([0, 0, 0, 0])[0], "contract_stage") == 1


def test_without_gymnasium_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(InputError, match=r"\[rl\]"):
        Scenario().environment()
