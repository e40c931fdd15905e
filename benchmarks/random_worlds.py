"""Trains learners under `cope-ironed` in seeded random worlds, and counts the truthful ends."""

from typing import Any

import numpy as np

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
