"""A run: train, audit what was learned, and write the run folder."""

import math
import textwrap
from pathlib import Path

import pandas as pd
from torch.utils.tensorboard import SummaryWriter

from cope_abm.audit.findings import Findings
from cope_abm.audit.summary import Regret
from cope_abm.experiments.audit import audit_agents, findings_on_truthful_play
from cope_abm.experiments.runs.description import CAPTIONS, describe_run
from cope_abm.experiments.runs.play import Play, record_play, subjects_of
from cope_abm.experiments.runs.summary import SUMMARY, RunSummary
from cope_abm.experiments.runs.verdict import judge_run, setting_of
from cope_abm.experiments.runs.watch import Watcher
from cope_abm.experiments.training import train
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.learning.schedule import attempt_length
from cope_abm.market import Market
from cope_abm.market.evaluators import pays_by_others
from cope_abm.output import figures
from cope_abm.output.checkpoint import History, load_checkpoint
from cope_abm.output.folder import claim
from cope_abm.output.formats import CHECKPOINT, SCENARIO
from cope_abm.output.page import REPORT, write_page
from cope_abm.output.restoring import require_state
from cope_abm.output.style import save
from cope_abm.output.tensorboard_log import log_hparams, log_image, log_text, open_board
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.assembly import Setup
from cope_abm.scenario.training_keys import LEARNER_KEYS

NO_REGRET_MEASURED = Regret(math.nan, math.nan, math.nan, math.nan)
FILES = (  # that a run writes, but for its scenario and its summary
    *(REPORT, CHECKPOINT, "markets.csv", "strategy.csv", "curves.csv", "regret.csv"),
    *(f"{name}.png" for name in CAPTIONS),
)


def run(setup: Setup, market: Market, folder: Path, *, resume: bool) -> None:
    """Fill `folder`. The summary is written last, and marks the run as finished."""
    require_state(market)
    writes = [] if (folder / SUMMARY).exists() else [folder / name for name in FILES]
    with claim(folder, setup.spec, resume=resume, writes=writes), reproducible(setup.spec.seed):
        if (folder / SUMMARY).exists():
            return
        history = load_checkpoint(folder, market) if (folder / CHECKPOINT).exists() else History()
        with open_board(folder, history.step + 1 if history.curves else 0) as board:
            runner = _Runner(setup, market, folder, history, board)
            learned = runner.train_until_converged()
            play = record_play(setup.spec, market, history.step, folder)
            runner.write_curves_and_regret(learned)
            summary = runner.summary(learned, play, findings_on_truthful_play(setup))
            runner.log(summary)
        write_page(describe_run(folder, summary, setup.spec.data()), folder)
        summary.write(folder)


class _Runner:
    def __init__(
        self, setup: Setup, market: Market, folder: Path, history: History, board: SummaryWriter
    ) -> None:
        self.setup, self.spec, self.market = setup, setup.spec, market
        self.folder, self.history, self.board = folder, history, board
        self.length = attempt_length(market, self.spec.training.steps)
        self.subjects = subjects_of(market)
        self.watcher = Watcher(self.spec, market, self.subjects, history, board, folder)

    def train_until_converged(self) -> Findings | None:
        """Attempts at training, until the audit finds no better play or the attempts are spent."""
        history, attempts = self.history, self.spec.training.attempts
        if not history.curves:
            self.watcher.measure()
        while True:
            if not self.length or history.between_attempts:
                learned = self.audit()
                done = learned is None or not self._may_improve(learned)
                if done or not self.length or history.attempts >= attempts:
                    return learned
            task = "Not converged; training again" if history.attempts else "Training"
            train(self.market, self.spec.seed, self.length, history, self.watcher.measure, task)

    def _may_improve(self, learned: Findings) -> bool:
        """Among others, an inconclusive audit is limited by its own noise and not by the play."""
        if learned.verdict == "inconclusive":
            return not pays_by_others(self.market.game)
        return learned.verdict != "no-gain-found"

    def audit(self) -> Findings | None:
        """The audit of the present play. It judges single agents, so teams have none."""
        singles = [leader for leader in self.subjects if leader.names == 1]
        if not singles:
            return None
        purpose = f"audit after {self.history.step}"
        result = audit_agents(self.setup, singles, self.spec.training.tolerance, purpose)
        self.watcher.add_audit(result)
        return result

    def write_curves_and_regret(self, learned: Findings | None) -> None:
        curves = pd.DataFrame(self.history.curves)
        write_ours(self.folder / "curves.csv", to_csv(curves))
        save(figures.learning(curves), self.folder / "learning.png")
        if learned:
            write_ours(self.folder / "regret.csv", to_csv(learned.by_type))
            figure = figures.regret(learned.by_type, learned.regret.mean, learned.tolerance)
            save(figure, self.folder / "regret.png")

    def summary(self, learned: Findings | None, play: Play, truthful_play: Findings) -> RunSummary:
        verdict, audit = judge_run(
            self.setup, self.market, self.subjects, play, learned, truthful_play
        )
        return RunSummary(
            **vars(verdict),
            **vars(play.errors),
            regret=learned.regret if learned else NO_REGRET_MEASURED,
            tolerance=learned.tolerance if learned else None,
            verdict=learned.verdict if learned else None,
            best_deviation=learned.best_deviation if learned else None,
            truthful_play=audit,
            outcomes=play.outcomes,
            groups=play.groups,
            verified_work=self.setup.game.mechanism.verifies_work,
            start=setting_of(self.setup, self.subjects, "start"),
            steps=self.history.step,
            train_seconds=self.history.seconds,
            labels=play.labels,
            warnings=list(self.setup.warnings()),
        )

    def log(self, summary: RunSummary) -> None:
        """The figures, the verdict and the scenario, one step after training's last."""
        step = self.history.step + 1
        for file in (self.folder / f"{name}.png" for name in CAPTIONS):
            if file.exists():
                log_image(self.board, file.stem, file.read_bytes(), step)
        final = {
            "converged": summary.converged,
            "truthful": summary.truthful,
            "bid_error": summary.bid_error,
            "effort_error": summary.effort_error,
            "report_error": summary.report_error,
            "regret": summary.regret.mean,
            "principal_payoff": summary.outcomes.principal_payoff,
        }
        log_text(self.board, "verdict", textwrap.fill(summary.explanation, 90), step)
        log_text(self.board, "scenario", (self.folder / SCENARIO).read_text("utf-8"), step)
        settings = self.spec.settings()
        for key in LEARNER_KEYS:
            settings["training"][key] = setting_of(self.setup, self.subjects, key)
        log_hparams(self.board, settings, final, step)
