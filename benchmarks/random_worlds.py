"""Trains learners under `cope-ironed` in seeded random worlds, and counts the truthful ends."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cope_abm import InputError, Scenario, Study, script
from cope_abm.experiments.audit import audit_agents
from cope_abm.experiments.training import train
from cope_abm.market.tally import LIMITS, Tally, hired_if_truthful
from cope_abm.output.checkpoint import History
from cope_abm.runtime.generators import stream
from cope_abm.scenario.assembly import assemble
from cope_abm.scenario.spec import validate

LAWS = ("uniform", "normal", "beta", "exponential")
ERRORS = ("bid_error", "effort_error", "report_error", "declined")


def world(number: int) -> dict[str, Any]:
    """The scenario keys of one world. Its units span five decades, in cost and in variance."""
    rng = np.random.default_rng([number, 1])
    cost, law = ("linear", "quadratic")[number % 2], LAWS[number // 2 % len(LAWS)]
    # An agent is worth hiring below the cost σ⁴ (linear), and works about τ at σ⁶ (quadratic).
    power = 2 if cost == "linear" else 3
    variance = 10 ** rng.uniform(-2.5, 2.5)
    high = variance**power * 10 ** rng.uniform(-4, 0.3)
    low = high * rng.choice([0, rng.uniform(0.02, 0.3)])
    span = high - low
    shape = {
        "uniform": {},
        "normal": {"mean": low + span * rng.uniform(0.3, 0.7), "sd": span * rng.uniform(0.12, 0.4)},
        "beta": {"a": rng.uniform(1, 4), "b": rng.uniform(1, 4)},
        "exponential": {"rate": rng.uniform(0.5, 4) / span},
    }[law]
    numbers = {key: float(value) for key, value in {"low": low, "high": high, **shape}.items()}
    return {
        "seed": number,
        "mechanism": "cope-ironed",
        "cost": cost,
        "agents": int(rng.integers(2, 20)),
        "types": {"name": law, **numbers},
        "signal": {"mean": float(rng.choice([0, 1000])), "variance": float(variance)},
    }


def whole_run(keys: dict[str, Any]) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        return Scenario(**keys).run(folder).summary


def first_attempt(keys: dict[str, Any]) -> dict[str, Any]:
    """The same training, errors and audit of the learned play, with no files and no second try."""
    setup, history = assemble(validate(Scenario(**keys).settings)), History()
    market, training = setup.market(), setup.spec.training
    train(market, keys["seed"], training.steps, history, lambda: None, "Training")
    tally = Tally(market.seats(market.leaders))
    for played in market.play(4096, stream(keys["seed"], "markets")):
        tally.add(played, hired_if_truthful(played))
    errors = vars(tally.results())
    converged = audit_agents(setup, market.leaders, training.tolerance).verdict == "no-gain-found"
    close = all((error := errors[key]) is not None and error <= LIMITS[key] for key in ERRORS)
    return errors | {"converged": converged, "truthful": converged and close, "steps": history.step}


def outcome(number: int, quick: bool) -> dict[str, Any]:
    keys = world(number)
    summary = first_attempt(keys) if quick else whole_run(keys)
    described = {"cost": keys["cost"], "agents": keys["agents"], "types": keys["types"]["name"]}
    measured = {key: summary[key] for key in ("converged", "truthful", *ERRORS, "steps")}
    return {"world": number, **described, **measured}


def main(worlds: int = 100, first: int = 0, quick: bool = False, out: Path | None = None) -> None:
    """Run --worlds worlds, numbered from --first. Exits with 1 if more than 1% end untruthful.

    --quick takes half the time: it trains once, and audits only the learned play.
    """
    if worlds < 1 or first < 0:
        raise InputError("--worlds must be at least 1, and --first at least 0")
    study = Study("random-worlds", out)
    table = pd.DataFrame(study.map(outcome, [(first + n, quick) for n in range(worlds)]))
    study.save_table("worlds", table)
    failed = table[table["truthful"].ne(True)]
    study.conclude(verdict := f"{worlds - len(failed)} of {worlds} worlds end in truthful play.")
    print(verdict, table[[*ERRORS, "steps"]].agg(["median", "max"]).to_string(), sep="\n")
    if len(failed):
        print(failed.to_string(index=False))
    print(f"Table: {study.folder}")
    raise SystemExit(int(len(failed) > worlds / 100))


if __name__ == "__main__":
    script(main)
