"""A run: train, audit what was learned, and write the run folder."""

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd
import torch
from torch.utils.tensorboard import SummaryWriter

from cope_abm.audit.regret import QUICK, audit_play
from cope_abm.audit.result import AuditResult
from cope_abm.economy.empirical import Empirical
from cope_abm.experiments.audit import audit_agents, audit_truthful
from cope_abm.experiments.evaluate import evaluate_play
from cope_abm.experiments.training import attempt_length, train
from cope_abm.experiments.verdict import judge
from cope_abm.files.tables import to_csv
from cope_abm.files.text import write_atomically
from cope_abm.market import Bidder, Market
from cope_abm.market.draws import reproducible, sobol, stream
from cope_abm.market.rivals import draw_rivals
from cope_abm.market.tally import Tally, hired_if_truthful
from cope_abm.output import figures
from cope_abm.output.checkpoint import CHECKPOINT, History, load_checkpoint, save_checkpoint
from cope_abm.output.folder import claim, write_json
from cope_abm.output.tensorboard_log import log_curves, log_scenario, open_board
from cope_abm.scenario.assembly import Setup

SUMMARY = "summary.json"
STRATEGY_TYPES = 201
FINAL_METRICS = ("converged", "truthful", "bid_error", "effort_error", "report_error")


def run(setup: Setup, market: Market, folder: Path, *, resume: bool) -> None:
    """Fill `folder`. The summary is written last, and marks the run as finished."""
    with claim(folder, setup.spec, resume=resume), reproducible(setup.spec.seed):
        if (folder / SUMMARY).exists():
            return
        history = load_checkpoint(folder, market) if (folder / CHECKPOINT).exists() else History()
        with open_board(folder, history.step + 1 if history.curves else 0) as writer:
            runner = _Runner(setup, market, folder, history, writer)
            summary = runner.finish(runner.train_until_converged())
        write_json(folder / SUMMARY, summary)


class _Runner:
    def __init__(
        self, setup: Setup, market: Market, folder: Path, history: History, writer: SummaryWriter
    ) -> None:
        self.setup, self.spec, self.market = setup, setup.spec, market
        self.folder, self.history, self.writer = folder, history, writer
        self.length = attempt_length(market, self.spec.training.steps)
        # The verdict is about the learners, or about everyone if nobody learns.
        self.subjects = [leader for leader in market.leaders if leader.learns] or market.leaders
        self.audited = [leader for leader in self.subjects if leader.names == 1]
        self._hired: torch.Tensor | None = None  # under truthful bids, in the watched markets

    def train_until_converged(self) -> AuditResult | None:
        history, training = self.history, self.spec.training
        if not history.curves:
            self.watch()
        while True:
            if not self.length or (history.step and history.step % self.length == 0):
                if not self.audited:
                    return None
                purpose = f"audit after {history.step}"
                result = audit_agents(self.setup, self.audited, training.tolerance, purpose)
                if result.verdict == "no-gain-found":
                    return result
                if history.step >= self.length * training.attempts:
                    return result
            task = "Training" if history.step < self.length else "Not converged; training again"
            train(self.market, self.spec.seed, self.length, history, self.watch, task)

    def watch(self) -> None:
        """Measure the present play, always on the same markets, log it and save a checkpoint."""
        market, history, seed = self.market, self.history, self.spec.seed
        tally = Tally(market.seats(self.subjects))
        (played,) = market.play(
            max(32, min(1024, 16384 // self.spec.agents)), stream(seed, "watch")
        )
        if self._hired is None:
            self._hired = hired_if_truthful(played)
        tally.add(played, self._hired)
        row = {"step": history.step, **tally.results()}
        row |= {name: float(values.mean()) for name, values in played.outcomes.items()}
        if self.audited:
            one_each = list({agent.group.name: agent for agent in self.audited}.values())
            regret = audit_play(
                one_each, self.spec.training.tolerance, stream(seed, "watch"), QUICK
            )
            row |= {"regret_mean": regret.regret.mean, "regret_max": regret.regret.max}
        measured = {name: value for name, value in row.items() if value is not None}
        if len(history.curves) in (0, 4, 9) or len(history.curves) % 16 == 0:
            figure = figures.strategies(market, self.strategy(), played, f"step {history.step}")
            self.writer.add_image(
                "strategies", figures.pixels(figure), history.step, dataformats="HWC"
            )
        history.curves.append(measured)
        log_curves(self.writer, measured)
        save_checkpoint(self.folder, market, history)

    def strategy(self) -> pd.DataFrame:
        return pd.concat(map(_bid_function, self.market.leaders), ignore_index=True)

    def finish(self, learned: AuditResult | None) -> dict[str, Any]:
        setup, market, history = self.setup, self.market, self.history
        overall = Tally(market.seats(self.subjects))
        groups = {
            group.name: Tally(market.seats([a for a in market.leaders if a.group is group]))
            for group in market.groups
        }
        write_atomically(self.folder / "markets.csv", self._markets([overall, *groups.values()]))
        errors, truthful_play = overall.results(), audit_truthful(setup)
        takes_bids = setup.game.mechanism.takes_bids
        verdict = judge(
            errors, learned, truthful_play, trained=self.length > 0, takes_bids=takes_bids
        )
        self._write_tables_and_figures(learned, verdict)

        trials = min(self.spec.evaluation.trials, max(2048, 250_000 // self.spec.agents))
        outcomes = evaluate_play(setup, market, trials).to_dict()
        audit = learned.to_dict() if learned else {}
        summary = {
            **verdict,
            **errors,
            "regret": audit.get("regret", dict.fromkeys(["mean", "mean_se", "max", "max_se"])),
            "tolerance": audit.get("tolerance"),
            "verdict": audit.get("verdict"),
            "best_deviation": audit.get("best_deviation"),
            "truthful_play": {
                "verdict": truthful_play.verdict,
                "regret": asdict(truthful_play.regret),
            },
            "outcomes": {key: value for key, value in outcomes.items() if key != "warnings"},
            "groups": {name: tally.results() for name, tally in groups.items()},
            "verified_work": setup.game.mechanism.verifies_work,
            "steps": history.step,
            "train_seconds": history.seconds,
            "warnings": list(truthful_play.warnings),
        }
        final = {name: summary[name] for name in FINAL_METRICS}
        final |= {
            "regret": summary["regret"]["mean"],
            "principal_payoff": outcomes["principal_payoff"],
        }
        self.writer.add_text("verdict", verdict["explanation"], history.step + 1)
        log_scenario(self.writer, self.spec, final, history.step + 1)
        return summary

    def _markets(self, tallies: Iterable[Tally]) -> Iterator[str]:
        """The text of markets.csv in parts. The errors are tallied on these same markets."""
        total, done = 4096 if self.spec.agents <= 50 else 2048, 0
        for played in self.market.play(total, stream(self.spec.seed, "markets")):
            hired = hired_if_truthful(played)
            for tally in tallies:
                tally.add(played, hired)
            frame = played.frame(done)
            for start in range(0, len(frame), 50_000):
                text = to_csv(frame[start : start + 50_000])
                yield text.partition("\n")[2] if done or start else text
            done += len(played.truth)

    def _write_tables_and_figures(
        self, learned: AuditResult | None, verdict: dict[str, Any]
    ) -> None:
        strategy, curves, step = (
            self.strategy(),
            pd.DataFrame(self.history.curves),
            self.history.step,
        )
        tables = {"strategy": strategy[["group", "type", "bid"]], "curves": curves}
        title = f"step {step}: {verdict['explanation'].partition('.')[0].partition(':')[0]}"
        drawn = {
            "strategies": figures.strategies(self.market, strategy, self.market.round, title),
            "learning": figures.learning(curves),
        }
        if learned:
            tables["regret"], drawn["regret"] = learned.by_type, figures.regret(learned)
        laws = dict.fromkeys([self.setup.game.bid_range, *(g.types for g in self.market.groups)])
        if fitted := [law for law in laws if isinstance(law, Empirical)]:
            drawn["type_law"] = figures.fitted_laws(fitted)
        for name, table in tables.items():
            write_atomically(self.folder / f"{name}.csv", to_csv(table))
        for name, figure in drawn.items():
            image = figures.save(figure, self.folder / f"{name}.png")
            self.writer.add_image(name, image, step + 1, dataformats="HWC")


def _bid_function(agent: Bidder) -> pd.DataFrame:
    """The bid on an even grid of types; for a team, its first name's median over the partners."""
    types = agent.group.types.at(torch.linspace(0, 1, STRATEGY_TYPES, dtype=torch.float64))
    rng = stream(0, "strategy")
    team = agent.types_at(sobol(rng, 1 if agent.people == 1 else 63, agent.people))
    team = team[:, None].repeat(1, STRATEGY_TYPES, 1)
    team[..., : agent.names - agent.people + 1] = types[:, None]
    bids = agent.placed_bids(team).median(0).values
    rivals = draw_rivals(agent, 64, rng)
    either = torch.stack([bids, agent.game.truthful_bids(team.median(0).values)])
    chance = rivals.mean(rivals.offers(either).hired.any(1)[..., 0].double())
    shown = bids[:, 0] if agent.game.mechanism.takes_bids else bids[:, 0] * torch.nan
    columns = {"type": types, "bid": shown, "hired": chance}
    return pd.DataFrame({"group": agent.label, **{k: v.numpy() for k, v in columns.items()}})
