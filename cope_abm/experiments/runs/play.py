"""The agents' play at the end of a run: its tables, its figure, its errors and its outcomes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import torch
from matplotlib.figure import Figure

from cope_abm.economy.empirical import Empirical
from cope_abm.experiments.evaluation.evaluate import evaluate_play
from cope_abm.experiments.evaluation.outcomes import Outcomes
from cope_abm.experiments.runs.label_ending import LabelEnding
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.market import Bidder, Market, Round
from cope_abm.market.tally import PlayErrors, Tally, hired_if_truthful
from cope_abm.market.uniform import sobol
from cope_abm.output import figures
from cope_abm.output.style import save
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.scenario.spec import Spec

STRATEGY_TYPES = 201
ROWS_AT_ONCE = 50_000  # of markets.csv, which bounds the memory
MOST_BIDS, FEWEST_MARKETS = 250_000, 2048  # from which the outcomes are estimated


@dataclass(frozen=True)
class Play:
    """`errors` are those of the agents whom the verdict is about."""

    errors: PlayErrors
    groups: dict[str, PlayErrors]
    outcomes: Outcomes
    labels: LabelEnding | None


def subjects_of(market: Market) -> list[Bidder]:
    """Whom a run's verdict is about: the learners, or everyone if nobody learns."""
    return [leader for leader in market.leaders if leader.learns] or market.leaders


def record_play(spec: Spec, market: Market, step: int, folder: Path) -> Play:
    """Write markets.csv, strategy.csv and the figures of the present play, and measure it."""
    overall = Tally(market.seats(subjects_of(market)))
    groups = {
        group.name: Tally(market.seats([agent for agent in market.leaders if agent.group is group]))
        for group in market.groups
    }
    with reproducible(spec.seed):
        text = _markets_text(market, spec.seed, [overall, *groups.values()])
        write_ours(folder / "markets.csv", text)
        strategy = strategy_table(market)
        write_ours(folder / "strategy.csv", to_csv(strategy[["group", "type", "bid"]]))
        for name, figure in play_figures(market, strategy, spec.seed, step).items():
            save(figure, folder / f"{name}.png")
    trials = min(spec.evaluation.trials, max(FEWEST_MARKETS, MOST_BIDS // spec.agents))
    outcomes = evaluate_play(market, spec.seed, trials).outcomes
    errors = {name: one.results() for name, one in groups.items()}
    return Play(overall.results(), errors, outcomes, LabelEnding.of(overall.labels))


def play_figures(market: Market, strategy: pd.DataFrame, seed: int, step: int) -> dict[str, Figure]:
    """The decisions in the first markets of markets.csv, and type laws that were fitted to data."""
    played = next(final_rounds(market, seed))
    drawn = {"strategies": figures.strategies(market, strategy, played, step)}
    laws = dict.fromkeys([market.game.bid_range, *(group.types for group in market.groups)])
    if fitted := [law for law in laws if isinstance(law, Empirical)]:
        drawn["type_law"] = figures.fitted_laws(fitted)
    return drawn


def final_rounds(market: Market, seed: int) -> Iterator[Round]:
    """The markets of markets.csv. A large crowd gets fewer, to bound the size of the file."""
    markets = 4096 if market.game.economy.agents <= 50 else 2048
    return market.play(markets, stream(seed, "markets"), whole=True)


def strategy_table(market: Market) -> pd.DataFrame:
    """Each strategy's `bid` and its chance of being `hired`, on a grid of types."""
    return pd.concat(map(_bid_function, market.leaders), ignore_index=True)


def _markets_text(market: Market, seed: int, tallies: Iterable[Tally]) -> Iterator[str]:
    """The text of markets.csv in parts. The errors are tallied on these same markets."""
    done = 0
    for played in final_rounds(market, seed):
        hired = hired_if_truthful(played)
        for tally in tallies:
            tally.add(played, hired)
        frame = played.frame(done)
        for start in range(0, len(frame), ROWS_AT_ONCE):
            text = to_csv(frame[start : start + ROWS_AT_ONCE])
            yield text.partition("\n")[2] if done or start else text
        done += len(played.truth)


def _bid_function(agent: Bidder) -> pd.DataFrame:
    """The bid on an even grid of types; for a team, its first name's median over the partners."""
    types = agent.group.types.at(torch.linspace(0, 1, STRATEGY_TYPES, dtype=torch.float64))
    rng = stream(0, "strategy")
    team = agent.role.types_at(sobol(rng, 1 if agent.people == 1 else 63, agent.people))
    team = team[:, None].repeat(1, STRATEGY_TYPES, 1)
    team[..., : agent.names - agent.people + 1] = types[:, None]
    bids = agent.placed_bids(team).median(0).values
    opponents = agent.payoff.markets(64, rng)
    either = torch.stack([bids, agent.game.truthful_bids(team.median(0).values)])
    chance = opponents.mean(opponents.offers(either).hired.any(1)[..., 0].double())
    shown = bids[:, 0] if agent.game.mechanism.takes_bids else bids[:, 0] * torch.nan
    columns = {"type": types, "bid": shown, "hired": chance}
    return pd.DataFrame({"group": agent.label, **{k: v.numpy() for k, v in columns.items()}})
