"""One deviator against a truthful crowd: its seat, its training and its gain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cope_abm.audit.findings import Findings
from cope_abm.economy.numerics import tensor
from cope_abm.experiments.audit import audit_agents
from cope_abm.experiments.deviators.conduct import ConductTally
from cope_abm.experiments.deviators.gain import gain_table, played_gain
from cope_abm.experiments.training import train
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.learning.schedule import attempt_length
from cope_abm.market import Bidder, Group, Lineup, Market, Round
from cope_abm.market.guard import call
from cope_abm.market.tally import Tally, hired_if_truthful
from cope_abm.output.checkpoint import History
from cope_abm.output.tensorboard_log import log_curves, open_board
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.progress import progress
from cope_abm.scenario.assembly import Setup, as_kind

CURVE_BIDS = 32_768  # played for each point of a learning curve, in at least FEWEST_TRIALS markets
FEWEST_TRIALS = 256
SMALLER = 16  # times fewer markets choose among a deviator's variants


@dataclass(frozen=True)
class Outcome:
    """`table` is that of `gain_over_truthful`. `audit` is that of a play that everyone shares."""

    table: pd.DataFrame
    conduct: str
    curves: pd.DataFrame | None
    audit: Findings | None
    parameters: Mapping[str, Any]
    """Those of its `stress_variants` that this play had."""
    variants: Sequence["Outcome"] = ()
    """All that were tried, on a smaller sample."""


def seat(setup: Setup, deviator: Group, crowd: Sequence[Group]) -> tuple[Bidder, Market]:
    """The deviator, seated first in `crowd`, and the same market with it playing truthfully."""
    truthful = setup.market([as_kind(deviator, Bidder), *crowd])
    if deviator.kind.in_unison:
        crowd = [replace(g, kind=deviator.kind, parameters=deviator.parameters) for g in crowd]
    return setup.market([deviator, *crowd]).leaders[0], truthful


def gain_over_truthful(
    deviator: Bidder, truthful: Market, markets: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, str]:
    """Its `gain_table` against the `truthful` market on the same draws, and its conduct in words.

    The deviator sits first. If everyone deviates in unison, the payoffs are those of a mean agent.
    """
    game, conduct, everyone = deviator.game, ConductTally(deviator), deviator.in_unison
    # Enough to hold even a rare event or class.
    markets = max(markets, game.economy.signal.fewest_questions // truthful.questions_that_matter)
    crowds = (deviator.model.crowd, truthful.crowd)
    people = game.economy.agents if everyone else deviator.people
    found = played_gain(game, crowds, people, markets, rng, watch=conduct.watch)
    shares = tensor([1 / people if everyone else 1, 1])
    return gain_table(found.map(lambda money: money * shares)), str(conduct)


def attack(setup: Setup, deviator: Group, crowd: Sequence[Group], folder: Path) -> Outcome:
    """Train the deviator if it learns, with its curves in `folder`, and measure its gain.

    Of several variants the one that gains most is measured, on other markets than chose it.
    """
    trials = setup.spec.stress.trials
    with reproducible(setup.spec.seed):
        variants = call(Market(Lineup(setup.game, [])).create(deviator), "stress_variants")
    given = setup, deviator, crowd, folder
    fewer = max(trials // SMALLER, FEWEST_TRIALS)
    tried = [_attack(*given, variant, fewer, "variants") for variant in variants]
    best = max(tried, key=lambda one: one.table.at["gain", "mean"]).parameters if tried else {}
    return replace(_attack(*given, best, trials, "stress"), variants=tried)


def _attack(
    setup: Setup,
    deviator: Group,
    crowd: Sequence[Group],
    folder: Path,
    variant: Mapping[str, Any],
    trials: int,
    purpose: str,
) -> Outcome:
    spec, everyone = setup.spec, deviator.kind.in_unison
    deviator = replace(deviator, parameters={**deviator.parameters, **variant})
    with reproducible(spec.seed):
        agent, truthful = seat(setup, deviator, crowd)
        curves = _train(setup, agent, truthful, folder) if agent.learns else None
        with progress(f"Measuring {deviator.name}", 1):
            table, conduct = gain_over_truthful(agent, truthful, trials, stream(spec.seed, purpose))
        audit = None
        if everyone:
            one_each = {leader.group.types: leader for leader in agent.model.leaders}
            audit = audit_agents(setup, list(one_each.values()), spec.audit.tolerance, "herd")
    return Outcome(table, conduct, curves, audit, variant)


def _train(setup: Setup, agent: Bidder, truthful: Market, folder: Path) -> pd.DataFrame:
    spec, market, history = setup.spec, agent.model, History()
    trials = max(FEWEST_TRIALS, CURVE_BIDS // max(spec.agents, 8))

    def watch() -> None:
        tally = Tally(market.seats([agent]))

        def count(played: Round, _: Round) -> None:
            tally.add(played, hired_if_truthful(played))

        known = (market.crowd, truthful.crowd), agent.people, trials, stream(spec.seed, "watch")
        found = played_gain(setup.game, *known, replicates=1, watch=count)
        row = {"step": history.step, "gain": float(found.mean[0])}
        history.curves.append(row | tally.results().measured())
        log_curves(board, history.curves[-1])

    with open_board(folder) as board:
        watch()
        length = attempt_length(market, spec.training.steps)
        train(market, spec.seed, length, history, watch, f"Training {agent.group.name}")
    curves = pd.DataFrame(history.curves)
    write_ours(folder / "curves.csv", to_csv(curves))
    return curves
