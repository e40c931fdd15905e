"""From past rounds to a scenario, with a check of the fit on questions that it has not seen."""

import math
import shlex
import tomllib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.errors import require
from cope_abm.files.options import Reading
from cope_abm.files.tables import Source, read_table, to_csv
from cope_abm.files.text import write_atomically
from cope_abm.live.history import COLUMNS, by_question, fit_crowd, usable_reports
from cope_abm.live.proposal import COSTS, Proposal, propose
from cope_abm.live.validation import cross_validate, doubts, scores
from cope_abm.output.calibration_figure import cross_validation
from cope_abm.output.description import Description, Numbers, Picture, Prose
from cope_abm.output.folder import claim, fresh_folder
from cope_abm.output.formats import RESULT_FILES, SCENARIO, write_json
from cope_abm.output.page import Described, write_page
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.spec import MOST_AGENTS


@dataclass(frozen=True)
class Calibration(Described):
    """`summary` holds the fit and its check, and `table` each question's held-out prediction."""

    folder: Path
    summary: dict[str, Any]
    table: pd.DataFrame = field(repr=False)
    warnings: tuple[str, ...]

    @property
    def scenario_file(self) -> Path:
        return self.folder / SCENARIO

    def to_dict(self) -> dict[str, Any]:
        return {
            **self.summary,
            "explanation": self.explanation,
            "next_steps": self._next_steps(str(self.scenario_file)),
            "warnings": list(self.warnings),
            "folder": str(self.folder),
        }

    @property
    def explanation(self) -> str:
        found = self.summary
        return (
            f"On questions left out of the fit, the {100 * found['level']:g}% interval held the "
            f"truth {found['coverage']:.1%} of the time, and the prediction's RMS error was "
            f"{found['rms_error']:.4g}, against {found['plain_mean_rms_error']:.4g} for the plain "
            "mean of the reports."
        )

    def _next_steps(self, scenario: str) -> list[str]:
        (low, high), raw = self.summary["price_range"], ["--raw"] * self.summary["raw"]
        prices = f"mechanism.price={low:g}:{high:g}"
        quoted = ["--quoted-for", f"{self.summary['typical_effort']:.6g}", "--terms", *raw]
        return [
            shlex.join(["cope-abm", "tune", scenario, "--free", prices, "--out", "tuned"]),
            shlex.join(["cope-abm", "contracts", f"tuned/{SCENARIO}", "bids.csv", *quoted]),
        ]

    def _describe(self, scenario: str | None = None) -> Description:
        """`scenario` is how the next steps name the fitted file, if not by its whole path."""
        found, signal = self.summary, self.summary["signal"]
        noise = found["typical_effort"] ** -0.5
        fit = [
            ("Prior mean", f"{signal['mean']:.6g}", "The usual value of the truth."),
            (
                "Prior variance",
                signal["variance"],
                "The part of its variance that work can reveal.",
            ),
            ("Shared variance", signal["shared_variance"], "The part that no effort reveals."),
            (
                "Typical effort",
                found["typical_effort"],
                f"One over the variance of an agent's own noise of ±{noise:.3g}.",
            ),
            ("Questions", found["questions"], f"With {found['reports']:,} reports in all."),
        ]
        coverage = f"{found['coverage']:.1%}"
        chance = f"{found['level']:.0%} ± {found['coverage_se']:.1%}"
        narrow = f"{found['coverage_without_shared_variance']:.1%}"
        check = [
            ("RMS error", found["rms_error"], "The prediction's root mean square error."),
            ("Of the plain mean", found["plain_mean_rms_error"], "Averaging the reports instead."),
            ("Of the prior mean", found["prior_mean_rms_error"], "Asking nobody."),
            ("Coverage", coverage, f"How often the interval held. A right model gives {chance}."),
            ("Without shared error", narrow, "The coverage if the shared variance is ignored."),
        ]
        source = "As given." if found["value_given"] else "At this value, that price is best."
        money = [
            ("Pay", found["pay"], "What the typical effort is taken to cost the median agent."),
            ("Price", found["price"], "The price of accuracy-bonus that buys the typical effort."),
            ("Mean payment", found["mean_payment"], "What the median agent then earns per answer."),
            ("Value", found["value"], f"The money lost per unit of squared error. {source}"),
        ]
        caption = "Each question is predicted from a fit to the other nine tenths of them."
        figure = partial(cross_validation, self.table, found["level"])
        placeholder = (
            "The value is a placeholder: say what one unit of squared error costs you (--value) "
            "before you tune."
        )
        return Description(
            title="Calibration to past rounds",
            verdict=self.explanation,
            blocks=[
                Numbers("The fit", fit, always_explained=True),
                Numbers(
                    "The check, by cross-validation over the questions",
                    check,
                    always_explained=True,
                ),
                Picture("calibration", figure, caption),
                Numbers("Money, which is assumed and not fitted", money, always_explained=True),
                Prose("", [] if found["value_given"] else [placeholder]),
                Prose("Next steps", self._next_steps(scenario or str(self.scenario_file))),
            ],
            warnings=self.warnings,
        )


def calibrate(
    history: Source,
    out: Path | None,
    reading: Reading,
    *,
    raw: bool,
    level: float,
    pay: float,
    value: float | None,
    cost: str,
) -> Calibration:
    require(0 < level < 1, f"level must lie between 0 and 1, not {level}")
    require(cost in COSTS, f"cost must be {' or '.join(map(repr, COSTS))}, not {cost!r}")
    for name, number in [("pay", pay), ("value", value)]:
        require(number is None or 0 < number < math.inf, f"{name} must be above 0, not {number}")
    table = read_table(history, COLUMNS, reading, what="past rounds")
    rows = usable_reports(table)
    questions = by_question(rows, table.source)
    with reproducible(0):
        agents = min(round(questions["reports"].median()), MOST_AGENTS)
        proposal = propose(fit_crowd(questions, raw=raw), agents, cost, pay, value)
        checked = cross_validate(questions, level, raw=raw)
    text = proposal.toml()
    spec = resolved(tomllib.loads(text), {})
    summary = {
        "signal": {key: spec.signal[key] for key in ("mean", "variance", "shared_variance")},
        "typical_effort": proposal.crowd.effort,
        "questions": len(questions),
        "reports": len(rows),
        "left_out": table.left_out + len(table.rows) - len(rows),
        "raw": raw,
        "level": level,
        **scores(checked, level),
        **_money(proposal),
    }
    warnings = (*table.warnings(), *doubts(rows, checked, level, raw=raw))
    result = Calibration(out or fresh_folder("calibrate"), summary, checked, warnings)
    with claim(result.folder, spec, resume=False, work="calibrate"):
        write_atomically(result.scenario_file, text)  # the short form, which people can edit
        write_atomically(result.folder / "questions.csv", to_csv(checked))
        write_json(result.folder / RESULT_FILES["calibrate"], result.to_dict())
        command = _command(history, reading, proposal, level)
        write_page(replace(result._describe(SCENARIO), command=command), result.folder)
    return result


def _money(proposal: Proposal) -> dict[str, Any]:
    names = ("pay", "price", "price_range", "mean_payment", "value", "value_given")
    return {"typical_type": proposal.type, **{name: getattr(proposal, name) for name in names}}


def _command(history: Source, reading: Reading, proposal: Proposal, level: float) -> str:
    file = "HISTORY.csv" if isinstance(history, pd.DataFrame) else str(history)
    words = ["cope-abm", "calibrate", file, *reading.flags(), "--level", f"{level:g}"]
    words += ["--pay", f"{proposal.pay:g}", "--cost", proposal.cost]
    words += ["--value", f"{proposal.value:g}"] * proposal.value_given
    return shlex.join(words + ["--bayes"] * (not proposal.crowd.raw))
