"""The measurements that a run takes while its agents train."""

from collections.abc import Sequence
from pathlib import Path

from torch import Tensor
from torch.utils.tensorboard import SummaryWriter

from cope_abm.audit.exploitability import search_play
from cope_abm.audit.findings import Findings
from cope_abm.audit.proposers.responders import ExactResponder
from cope_abm.audit.summary import Regret
from cope_abm.experiments.runs.play import strategy_table
from cope_abm.market import Bidder, Market, Round
from cope_abm.market.tally import Tally, hired_if_truthful
from cope_abm.output import figures
from cope_abm.output.checkpoint import History, save_checkpoint
from cope_abm.output.restoring import check_restored_play
from cope_abm.output.style import render
from cope_abm.output.tensorboard_log import log_curves, log_image
from cope_abm.runtime.generators import stream
from cope_abm.scenario.spec import Spec

MOST_MARKETS, FEWEST_MARKETS, MOST_BIDS = 1024, 32, 16384  # in one measurement
# An audit or a figure costs as much as many steps, and most is learned early. So each is made at
# the first measurement from these steps on.
AUDIT_STEPS = (0, 6, 25, 60, 150, 400, 1000, 3000)
COSTLY_AUDIT_STEPS = (0, 25)  # where each best response takes a search
FIGURE_STEPS = (0, 6, 200, 1000)


class Watcher:
    """Measures the play of `subjects` into the history, TensorBoard and the checkpoint."""

    def __init__(
        self,
        spec: Spec,
        market: Market,
        subjects: Sequence[Bidder],
        history: History,
        board: SummaryWriter,
        folder: Path,
    ) -> None:
        self.spec, self.market, self.subjects = spec, market, subjects
        self.history, self.board, self.folder = history, board, folder
        singles = {agent.group.name: agent for agent in subjects if agent.names == 1}
        self._audited = list(singles.values())  # one agent stands for its group
        self._hired: Tensor | None = None  # under truthful bids, in the watched markets

    def measure(self) -> None:
        """Always on the same markets, so that the curves show learning and not noise."""
        spec, market, step = self.spec, self.market, self.history.step
        markets = max(FEWEST_MARKETS, min(MOST_MARKETS, MOST_BIDS // spec.agents))
        played = market.one_round(markets, stream(spec.seed, "watch"))
        row = {"step": step, **self._errors(played)}
        row |= {name: float(values.mean()) for name, values in played.outcomes.items()}
        cheap = all(ExactResponder.of(agent.payoff) for agent in self._audited)
        # The full audit follows the end of an attempt, and serves agents that do not learn.
        learning = any(a.learns for a in self._audited) and not self.history.between_attempts
        if learning and self._passes(AUDIT_STEPS if cheap else COSTLY_AUDIT_STEPS):
            rng = stream(spec.seed, "watch")
            row |= _regret(search_play(self._audited, spec.training.tolerance, rng))
        if self._passes(FIGURE_STEPS):
            figure = figures.strategies(market, strategy_table(market), played, step)
            log_image(self.board, "strategies", render(figure), step)
        if step == 1 or self.history.between_attempts:  # early, and before a checkpoint that counts
            check_restored_play(market, spec.seed)
        self.history.curves.append(row)
        log_curves(self.board, row)
        save_checkpoint(self.folder, market, self.history)

    def add_audit(self, result: Findings) -> None:
        """The full audit that ends an attempt gives the regret's last point for nothing."""
        row = self.history.curves[-1]
        if "regret_mean" not in row:  # a resumed run may have it already
            row |= _regret(result.regret)
            log_curves(self.board, {"step": row["step"], **_regret(result.regret)})
            save_checkpoint(self.folder, self.market, self.history)

    def _errors(self, played: Round) -> dict[str, float]:
        if self._hired is None:
            self._hired = hired_if_truthful(played)
        tally = Tally(self.market.seats(self.subjects))
        tally.add(played, self._hired)
        return tally.results().measured()

    def _passes(self, steps: Sequence[int]) -> bool:
        """Whether training has reached one of `steps` since the last measurement."""
        last = self.history.curves[-1]["step"] if self.history.curves else -1
        return any(last < step <= self.history.step for step in steps)


def _regret(regret: Regret) -> dict[str, float]:
    return {"regret_mean": regret.mean, "regret_max": regret.max}
