"""Stable-Baselines3's PPO as a deviator among truthful agents. It needs the extra `rl`."""

import sys
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from typer import Option

from cope_abm import Scenario, Study, script

try:
    from stable_baselines3 import PPO
    from stable_baselines3.common.logger import configure
    from stable_baselines3.common.vec_env import VecEnv, VecMonitor
except ModuleNotFoundError:
    print(
        'error: PPO needs the extra `rl`: run pip install ".[rl]" in the checkout', file=sys.stderr
    )
    sys.exit(2)

MARKETS = 512  # played in parallel
SEEDS = 2**32  # Stable-Baselines3 seeds NumPy's older generator, which takes none from here on
EPISODES = 4  # in each market, between two updates
# The first standard deviation of each action. With wilder work, every contract would be a loss, and
# PPO would learn to stay out of the market before it learned to work.
NOISE = {"bid": 0.7, "accept": 1.0, "effort": 0.25, "report": 0.05}
CURVE_MARKETS, CURVE_POINTS = 8192, 20
NOTE = (
    "`gain` is what PPO's mean action earns over truthful play on fresh markets, and `gain_low` to "
    "`gain_high` is its confidence interval. It is `confirmed` if all of that lies above the "
    "audit's `tolerance`. `audit_gain` is the mean gain of the best deviation that the audit finds."
)


def main(
    scenario: Annotated[
        list[str] | None, Option(help="Repeatable. Default: cope and cope-printed.")
    ] = None,
    updates: Annotated[int, Option(min=1, help="Each follows 2,048 episodes.")] = 100,
    seed: int = 0,
    out: Annotated[Path | None, Option(help="The output folder. Default: under runs/.")] = None,
) -> None:
    """Train PPO in each scenario, and compare its gain with the audit's."""
    cases = [Scenario(name, seed=seed) for name in scenario or ["cope", "cope-printed"]]
    study = Study("ppo-deviator", out)
    jobs = [(case, updates, study.folder / f"{n}-{case.name}") for n, case in enumerate(cases)]
    rows, curves = zip(*study.map(measure, jobs), strict=True)

    table = pd.DataFrame(rows)
    study.save_table("gains", table, NOTE)
    with study.figure("learning", caption="PPO's gain over truthful play as it trains.") as figure:
        axes = figure.subplots(1, len(rows), squeeze=False)[0]
        for ax, row, curve in zip(axes, rows, curves, strict=True):
            ax.plot(curve, "o-", label="PPO")
            ax.axhline(row["audit_gain"], color="black", linestyle="--", label="the audit")
            ax.set(title=row["scenario"], xlabel="episodes", ylabel="gain over truthful play")
            ax.locator_params(axis="x", nbins=5)
            ax.legend()
    verdict = " ".join(map(finding, rows))
    study.conclude(verdict)
    print(table.to_string(index=False, float_format="{:.3g}".format))
    print(f"\n{verdict}\n\nReport: {study.folder / 'report.html'}")
    print(f"Curves: tensorboard --logdir {study.folder}")


def measure(scenario: Scenario, updates: int, folder: Path) -> tuple[dict[str, Any], pd.Series]:
    """Train PPO, with its curves in `folder`. Returns a row of the table, and its gains."""
    torch.set_num_threads(1)  # the networks are too small for more
    seed, environment = scenario.settings["seed"], scenario.environment(MARKETS)
    stages = 2 + scenario.settings["questions"]  # the bid, the contract, and each report
    markets = VecMonitor(ParallelMarkets(environment))
    model = PPO(
        "MlpPolicy",
        markets,
        n_steps=stages * EPISODES,
        batch_size=stages * EPISODES * MARKETS // 8,
        n_epochs=4,
        learning_rate=1e-3,
        gamma=1.0,  # the reward comes at the end, and all stages count alike
        gae_lambda=1.0,
        seed=seed % SEEDS,
        device="cpu",
    )
    markets.seed(seed)
    noise = torch.tensor([NOISE[name] for name in environment.action_names])
    model.policy.log_std.data = noise.log()
    model.set_logger(configure(str(folder), ["tensorboard"]))

    def policy(observations: np.ndarray) -> np.ndarray:
        return model.predict(observations, deterministic=True)[0]

    curve = {}
    for part in np.array_split(range(updates), min(updates, CURVE_POINTS)):
        model.learn(len(part) * stages * EPISODES * MARKETS, reset_num_timesteps=False)
        gain = environment.gain(policy, CURVE_MARKETS, seed + 1)["gain"]
        curve[model.num_timesteps // stages] = gain
        model.logger.record("payoff/gain_over_truthful", gain)
        model.logger.dump(model.num_timesteps)
    model.logger.close()

    found, audit = environment.gain(policy, seed=seed), scenario.audit()
    row = {
        "scenario": scenario.name,
        **found[["payoff", "gain", "gain_low", "gain_high"]],
        "confirmed": bool(found["gain_low"] > audit.tolerance),
        "tolerance": audit.tolerance,
        "audit_gain": audit.regret.mean,
        "audit_verdict": audit.verdict,
    }
    return row, pd.Series(curve)


def finding(row: dict[str, Any]) -> str:
    audit = f"the audit says {row['audit_verdict']}"
    if row["audit_verdict"] == "manipulable":
        audit = f"the audit finds {row['audit_gain']:.3g}"
    ppo = f"gains {row['gain']:.3g}" if row["confirmed"] else "has no confirmed gain"
    return f"Under {row['scenario']} PPO {ppo}, and {audit}."


class ParallelMarkets(VecEnv):
    """A Gymnasium vector environment in Stable-Baselines3's form, with rewards of a usual size.

    The markets are one object. So they share their attributes, and change only all together.
    """

    def __init__(self, environment: Any) -> None:
        self.environment = environment
        spaces = environment.single_observation_space, environment.single_action_space
        super().__init__(environment.num_envs, *spaces)

    def reset(self) -> np.ndarray:
        observations, _ = self.environment.reset(seed=self._seeds[0], options=self._options[0])
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self.actions = actions

    def step_wait(self) -> Any:
        observations, rewards, ended, _, _ = self.environment.step(self.actions)
        infos: list[dict[str, Any]] = [{"TimeLimit.truncated": False} for _ in ended]
        if ended.all():  # a `VecEnv` resets in the step that ends an episode
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"] = last
            observations, _ = self.environment.reset()
        rewards = (rewards / self.environment.money_unit).astype(np.float32)
        return observations, rewards, ended, infos

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        of_one_market = attr_name in ("observation_space", "action_space")
        value = getattr(self if of_one_market else self.environment, attr_name)
        return [value for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        self.require_all(indices)
        setattr(self.environment, attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: Any = None, **method_kwargs: Any
    ) -> list[Any]:
        self.require_all(indices)
        method = getattr(self.environment, method_name)
        return [method(*method_args, **method_kwargs)] * self.num_envs

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def require_all(self, indices: Any) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise NotImplementedError("the parallel markets change only all together")

    def close(self) -> None:
        self.environment.close()


if __name__ == "__main__":
    script(main)
