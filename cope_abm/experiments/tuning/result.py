"""The result of a tuning: the winner, what speaks against it, and its description."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, fields
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.audit.words.verdict import CLAUSES
from cope_abm.economy.significance import critical_t
from cope_abm.experiments.evaluation.outcomes import REPLICATES
from cope_abm.experiments.tuning.judge import Confirmation
from cope_abm.experiments.tuning.search import Axis, Candidate, Values
from cope_abm.output.description import Description, Numbers, Picture, Prose, Row, Table
from cope_abm.output.formats import with_none
from cope_abm.output.meanings import RESULTS, opt_out_row
from cope_abm.output.numerals import with_error
from cope_abm.output.page import Described
from cope_abm.output.scenario_words import with_market
from cope_abm.output.tune_figures import payoff_by_key

MATERIAL = 0.01  # the share of the payoff from which a significant difference is worth a warning


@dataclass(frozen=True)
class TuneResult(Described):
    """The best values that were found, with their outcomes and verdict on fresh markets."""

    best: Values
    """The value of each free key, to hand to `Scenario.replace`."""
    principal_payoff: float
    """The winner's mean."""
    principal_payoff_se: float
    """Its standard error."""
    payments: float
    """The winner's mean in one market."""
    payments_se: float
    """Its standard error."""
    opt_out_payoff: float
    """What the principal gets from its prior alone."""
    budget: float | None
    play: str
    """Whether the winner is judged by "computed" or by "learned" play."""
    why_learned: str | None
    verdict: str
    """That of the audit of truthful play."""
    converged: bool | None
    """As in a `Run`, if play is learned."""
    truthful: bool | None
    """As in a `Run`, if play is learned."""
    stability: dict[str, Any] | None = field(repr=False)
    """As in an `AuditResult`."""
    explanation: str = field(repr=False)
    """The verdict in words."""
    warnings: tuple[str, ...] = field(repr=False)
    """What to know before trusting the result, as sentences."""
    run: str | None = field(repr=False)
    """The winner's run folder, if play is learned."""
    reused: int = field(repr=False)
    folder: Path
    """The output folder."""
    table: pd.DataFrame = field(repr=False)
    """A row for each candidate."""
    settings: dict[str, Any] = field(repr=False)
    """Every key of the best scenario."""
    _axes: Sequence[Axis] = field(repr=False)
    _command: str = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        left_out = ("table", "settings", "_axes", "_command")
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in left_out}
        return found | {
            "folder": str(self.folder),
            "warnings": list(self.warnings),
            "judged_by": self._judged_by(),
            "candidates": with_none(self.table).to_dict("records"),
        }

    def _judged_by(self) -> str:
        if self.play == "learned":
            return f"The winner is judged by learned play, because {self.why_learned}."
        return (
            "The winner is judged by computed play: the audit finds no gain from a false bid, and "
            "each agent then accepts, works and reports as suits it best, or by its fixed rule."
        )

    def _describe(self) -> Description:
        within = "" if self.budget is None else f" within a budget of {self.budget:g}"
        payoff = with_error(self.principal_payoff, self.principal_payoff_se)
        best = [
            (a.key, str(self.best[a.key]), f"Free from {a.low} to {a.high}.") for a in self._axes
        ]
        earlier = f" ({self.reused} of them from before)" if self.reused else ""
        count = f"It is the best of {len(self.table)} candidates{earlier}."
        scales = {axis.key: axis.logarithmic for axis in self._axes}
        figure = partial(payoff_by_key, self.table, self.best, scales, self.opt_out_payoff)
        ranked = self.table.sort_values("principal_payoff", ascending=False)
        description = Description(
            title="Tuning",
            verdict=f"The best setting found{within} is {_words(self.best)}. It gives the "
            f"principal {payoff}, and {CLAUSES[self.verdict].format(play='truthful play')}.",
            blocks=[
                Numbers("The best values", best),
                Numbers("Confirmed on fresh markets", self._confirmed()),
                Prose("", [f"{count} {self._judged_by()}", self.explanation]),
                Picture("tune", figure, "Each point is a candidate. All free keys may differ."),
            ],
            details=[
                Table("Candidates", ranked.dropna(axis=1, how="all"), "All met the same markets.")
            ],
            warnings=self.warnings,
            command=self._command,
        )
        return with_market(description, self.settings)

    def _confirmed(self) -> list[Row]:
        values: dict[str, Any] = {
            "principal_payoff": with_error(self.principal_payoff, self.principal_payoff_se),
            "payments": with_error(self.payments, self.payments_se),
            "truthful_play": self.verdict,
        }
        if self.play == "learned":
            values |= {"converged": self.converged, "truthful": self.truthful}
        rows = [(RESULTS[key][0], value, RESULTS[key][1]) for key, value in values.items()]
        return [*rows, opt_out_row(self.opt_out_payoff)]


def cautions(
    tried: Sequence[Candidate],
    winner: Candidate,
    confirmed: Confirmation,
    axes: Sequence[Axis],
    budget: float | None,
    finished: bool,
) -> Iterator[str]:
    """Every reason not to take the winner at its word."""
    payoff, error = confirmed.principal_payoff, confirmed.principal_payoff_se
    if payoff <= confirmed.opt_out_payoff:
        yield (
            "Even the best candidate is no better than hiring nobody, which gives the principal "
            f"{confirmed.opt_out_payoff:.5g}."
        )
    if confirmed.stability and not confirmed.stability.stable:
        yield f"At the winner, its payoff may not last. {confirmed.stability.explanation}"
    unstable = [one for one in tried if one.within(budget) and not one.stable]
    if passed_over := [one for one in unstable if one.principal_payoff > winner.principal_payoff]:
        best = max(passed_over, key=lambda one: one.principal_payoff)
        yield (
            f"{len(passed_over)} of the candidates paid more but were passed over, because "
            f"truthful play is not shown to be stable there: up to {best.principal_payoff:.5g}, "
            f"at {_words(best.values)}."
        )
    if False in (winner.converged, confirmed.converged):
        usable = (one for one in tried if one.within(budget) and not one.flattered)
        settled = [one for one in usable if one.converged is not False]
        other = max(settled, key=lambda one: one.principal_payoff, default=winner)
        text = "Learning did not converge at the winner, so its payoff is that of unsettled play."
        if other is not winner:
            text += f" The best settled play gives {other.principal_payoff:.5g}, at "
            text += f"{_words(other.values)}."
        yield text
    noise = critical_t(REPLICATES, tests=2) * math.hypot(error, winner.principal_payoff_se)
    if abs(payoff - winner.principal_payoff) > max(noise, MATERIAL * abs(payoff)):
        yield (
            f"The search measured a payoff of {winner.principal_payoff:.5g} for the winner, and "
            f"the confirmation {payoff:.5g}: play differs between seeds, so the ranking is unsure."
        )
    if budget is not None and confirmed.payments > budget:
        paid = with_error(confirmed.payments, confirmed.payments_se)
        yield f"On fresh markets the mean payments are {paid}, above the budget of {budget:g}."
    for axis in axes:
        if (value := winner.values[axis.key]) in (axis.low, axis.high):
            yield f"{axis.key} = {value} is an end of its range, so a better value may lie beyond."
    if not finished:
        yield (
            f"The search stopped at its limit of {len(tried)} candidates. The same command with "
            "more --candidates goes on from here."
        )
    if failed := [one for one in tried if one.error]:
        yield (
            f"{len(failed)} of {len(tried)} candidates could not be played, such as "
            f"{_words(failed[0].values)}: {failed[0].error}"
        )


def _words(values: Values) -> str:
    return ", ".join(f"{key} = {value}" for key, value in values.items())
