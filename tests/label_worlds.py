"""Three worlds of labels and five rules, with values from enumerating all maps by hand."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import stats

from cope_abm import Scenario

WORLDS = {
    "even": ({"prior": [0.5, 0.5]}, 1.5),
    "skewed": ({"prior": [0.9, 0.1]}, 1.5),
    "confused": (
        {"prior": [0.25, 0.25, 0.5], "confusion": [[0.7, 0.3, 0], [0.5, 0.5, 0], [0, 0.1, 0.9]]},
        4.0,
    ),
}
# Each pays its score and nothing else.
RULES = {
    "agreement": {"name": "output-agreement", "fee": 1.0, "penalty": 1.0},
    "serum": {"name": "peer-truth-serum", "fee": 0.0},
    "diagonal": {"name": "correlated-agreement", "fee": 0.0, "table": "diagonal"},
    "correlated": {"name": "correlated-agreement", "fee": 0.0},
    "gold": {"name": "gold-questions", "fee": 0.0},
}
NEXT_TO_FREE = {"low": 1e-6, "high": 2e-6}
SUITED = {"low": 0.03199, "high": 0.03201}  # likes the effort 1.5 best under "correlated" in "even"


class Cell(NamedTuple):
    honest: float
    regret: float
    herd: float


TABLE = {
    (world, rule): Cell(*cell)
    for world, cells in {
        "even": [(0.68, 0, 1), (1.36, 0, 2), (0.18, 0, 0), (0.18, 0, 0), (0.8, 0, 0.5)],
        "skewed": [
            *[(0.68, 0.06, 1), (1.1684, 0, 3.846)],
            *[(0.0648, 0, 0), (0.0648, 0, 0), (0.8, 0.1, 0.9)],
        ],
        "confused": [
            *[(0.5552, 0.0187, 1), (1.568, 0.0175, 3.75)],
            *[(0.208, 0.008, 0), (0.2592, 0, 0), (0.6667, 0, 0.5)],
        ],
    }.items()
    for rule, cell in zip(RULES, cells, strict=True)
}


def labelling(world, rule, **settings):
    """The effort is enforced, and costs next to nothing."""
    signal, effort = WORLDS[world]
    usual = {
        "signal": {"name": "labels", **signal},
        "mechanism": RULES[rule] | {"effort": effort},
        "questions": 10,
        "verification": 0.25 if rule == "gold" else 0,
        "enforced": ["effort"],
        "types": NEXT_TO_FREE,
    }
    return Scenario(**(usual | settings))


def whole_batch_regret(world, rule, questions):
    """Of an agent who lets each report depend on all the labels that it saw, by enumeration.

    Under agreement beyond chance, a report scores against its own question less its mean against
    the others. The other rules pay each question by itself, so a map is best.
    """
    if rule not in ("correlated", "diagonal"):
        return TABLE[world, rule].regret
    (signal, effort), classes = WORLDS[world], len(WORLDS[world][0]["prior"])
    seen = (effort * np.array(signal.get("confusion", np.eye(classes))) + 1 / classes) / (
        1 + effort
    )
    joint = seen.T @ np.diag(signal["prior"]) @ seen
    chances = joint.sum(1)
    table = np.eye(classes) if rule == "diagonal" else joint > np.outer(chances, chances)
    scores, regret = joint / chances[:, None] @ table.T, 0.0
    for counts in product(range(questions), repeat=classes):
        if sum(counts) == questions - 1:
            worth = scores - np.array(counts) @ scores / (questions - 1)
            gain = chances @ (worth.max(1) - worth.diagonal())
            regret += stats.multinomial.pmf(counts, questions - 1, chances) * gain
    return round(regret, 12)
