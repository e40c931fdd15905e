"""The episodes behind Gymnasium's two interfaces: one market at a time, or many."""

from typing import Any

import gymnasium
import numpy as np
import pandas as pd
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from cope_abm.errors import require
from cope_abm.rl.encoding import ACTIONS, LARGEST_OBSERVATION, OBSERVATIONS
from cope_abm.rl.episodes import Episodes
from cope_abm.rl.gain import BatchPolicy, measure_gain
from cope_abm.runtime.own_code import users_errors

GAIN_MARKETS = 262_144  # as in a stress test
Info = dict[str, Any]


class Environment:
    """What `Scenario.environment` gives, beside all that Gymnasium's `Env` or `VectorEnv` has."""

    observation_names: tuple[str, ...] = OBSERVATIONS
    """What each number of an observation stands for."""
    action_names: tuple[str, ...] = ACTIONS
    """What each number of an action stands for."""

    def __init__(self, episodes: Episodes) -> None:
        self._episodes = episodes
        self.money_unit = episodes.encoding.money_unit
        """What `effort_unit` costs the costliest type."""
        self.effort_unit = episodes.encoding.effort_unit
        """The efficient effort of a median type."""

    @users_errors("gain")
    def gain(self, policy: BatchPolicy, markets: int = GAIN_MARKETS, seed: int = 0) -> pd.Series:
        """What `policy` gains over truthful play, on markets that no `reset` draws.

        The policy maps observations [n, 13] to actions [n, 4]. The result has the `gain` in money,
        its standard error `gain_se`, a 99% interval from `gain_low` to `gain_high`, the `payoff`
        and the `truthful_payoff`. An episode that is under way is left alone.
        """
        return measure_gain(self._episodes.seat, policy, markets, seed)


class MarketEnv(Environment, gymnasium.Env):
    """One agent bids, answers its contract and reports. Its utility is the last step's reward."""

    def __init__(self, episodes: Episodes) -> None:
        super().__init__(episodes)
        self.observation_space, self.action_space = _spaces()

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        super().reset(seed=seed)
        return self._episodes.begin(1, self.np_random)[0], {}

    def step(self, action: np.ndarray) -> tuple[np.ndarray, float, bool, bool, Info]:
        observations, rewards = self._episodes.act([action])
        return observations[0], float(rewards[0]), self._episodes.over, False, {}


class VectorMarketEnv(Environment, VectorEnv):
    """The same in `markets` parallel markets. They end together, and the next step resets them."""

    def __init__(self, episodes: Episodes, markets: int) -> None:
        super().__init__(episodes)
        self.num_envs, self.metadata = markets, {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.single_observation_space, self.single_action_space = _spaces()
        self.observation_space = batch_space(self.single_observation_space, markets)
        self.action_space = batch_space(self.single_action_space, markets)
        self._ended = False

    def reset(
        self, *, seed: int | None = None, options: Info | None = None
    ) -> tuple[np.ndarray, Info]:
        require("reset_mask" not in (options or {}), "parallel markets are only reset together")
        super().reset(seed=seed)
        self._ended = False
        return self._episodes.begin(self.num_envs, self.np_random), {}

    def step(
        self, actions: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, Info]:
        if self._ended:
            observations, rewards = self.reset()[0], np.zeros(self.num_envs)
        else:
            observations, rewards = self._episodes.act(actions)
        self._ended = self._episodes.over
        terminated, truncated = np.full(self.num_envs, self._ended), np.full(self.num_envs, False)
        return observations, rewards, terminated, truncated, {}


def _spaces() -> tuple[Box, Box]:
    observations = Box(-LARGEST_OBSERVATION, LARGEST_OBSERVATION, (len(OBSERVATIONS),))
    return observations, Box(-1.0, 1.0, (len(ACTIONS),))
