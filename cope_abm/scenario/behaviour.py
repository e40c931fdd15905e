"""What a scenario's own code does on a few trial markets, as a handful of numbers.

A folder records them beside the fingerprints of that code. They show an edit that those would
miss, such as one in a data file that it opens.
"""

import math
from collections.abc import Sequence

import torch

from cope_abm.errors import InputError
from cope_abm.market import Round
from cope_abm.market.evaluators import erratic_round
from cope_abm.market.uniform import uniform
from cope_abm.runtime.generators import stream
from cope_abm.runtime.workers import Workers
from cope_abm.scenario.assembly import assemble
from cope_abm.scenario.loading import has_own_code
from cope_abm.scenario.spec import Spec, validate

BIDS, FEWEST_MARKETS = 512, 4  # in the trial markets
ROUNDING = 1e-7  # relative: another machine, or a policy in single precision, may differ so much


def behaviour_of(spec: Spec) -> dict[str, float]:
    """A checksum for each quantity of a round. Empty if there is no own code, or none to repeat."""
    if not has_own_code(spec):
        return {}
    data = spec.data()
    data["seed"] = 0  # the cells of a sweep share one record
    for group in data["population"]:
        if group["agent"]["name"] == "best-responder":  # its search would take long
            group["agent"] = {"name": "truthful"}
    try:
        first, second = (_checksums(validate(data)) for _ in range(2))
    except InputError:  # the work itself will meet this, and report it in its place
        return {}
    return {} if changed_quantities(first, second) else first


def behaviours_in_workers(specs: Sequence[Spec], pool: Workers) -> list[dict[str, float]]:
    """`behaviour_of` each scenario, in other processes, so that code that crashes costs no other.

    It is empty for a scenario that fails. The work itself will meet that failure, and report it.
    """
    own = [number for number, spec in enumerate(specs) if has_own_code(spec)]
    ended = pool.map(behaviour_of, [(specs[number],) for number in own])
    found = {own[job]: behaviour for job, behaviour, failure in ended if failure is None}
    return [found.get(number, {}) for number in range(len(specs))]


def changed_quantities(before: dict[str, float], now: dict[str, float]) -> list[str]:
    """The quantities of `before` that `now` lacks, or has another checksum for."""
    return [
        name
        for name, value in before.items()
        if not math.isclose(value, now.get(name, math.nan), rel_tol=ROUNDING)
    ]


def _checksums(spec: Spec) -> dict[str, float]:
    """Over agents who play at random, which tries the rules widely, and the scenario's own."""
    setup, totals = assemble(spec, checks=False), dict[str, float]()
    own = setup.market().one_round(max(BIDS // spec.agents, FEWEST_MARKETS), stream(0, "behaviour"))
    for played in (erratic_round(setup.game, BIDS, FEWEST_MARKETS), own):
        for name, values in _quantities(played).items():
            # All terms are positive, so that none cancel. The weights tell places and signs apart.
            weights = 1 + uniform(stream(0, "checksum"), *values.shape) + (values < 0)
            totals[name] = totals.get(name, 0.0) + float((weights * values.abs().log1p()).sum())
    return totals


def _quantities(played: Round) -> dict[str, torch.Tensor]:
    """In the order of the game, so that the first to change points to the cause."""
    mean = played.game.economy.signal.mean
    return {
        "types": played.types,
        "bids": played.bids,
        "contracts": torch.stack(list(played.contracts)),
        "efforts": played.efforts,
        "costs": played.costs,
        "observations": played.observations - mean,
        "reports": played.reports - mean,
        "prediction errors": played.outcomes["prediction_error"],
        "payments": played.payments,
    }
