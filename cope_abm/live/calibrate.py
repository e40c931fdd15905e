"""From past rounds to a scenario, with a check of the fit on questions that it has not seen."""

import re
import shlex
import tomllib
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cope_abm.errors import require
from cope_abm.files.doubts import named
from cope_abm.files.grid import Source
from cope_abm.files.options import Reading, several
from cope_abm.files.ours import write_ours
from cope_abm.files.tables import to_csv
from cope_abm.live.aggregates import forecast
from cope_abm.live.answers import Cleaning
from cope_abm.live.fit import fitted
from cope_abm.live.fit_warnings import fit_warnings
from cope_abm.live.history import FEWEST_QUESTIONS, read_history
from cope_abm.live.proposal import Choices, propose
from cope_abm.live.screening import screened
from cope_abm.live.validation import cross_validate, scores
from cope_abm.output.calibration_figure import cross_validation
from cope_abm.output.description import Description, Numbers, Picture, Prose, Row
from cope_abm.output.folder import claim, fresh_folder
from cope_abm.output.formats import RESULT_FILES, SCENARIO, write_json
from cope_abm.output.page import Described, write_page
from cope_abm.runtime.generators import reproducible
from cope_abm.scenario.loading import resolved
from cope_abm.scenario.spec import MOST_AGENTS, MOST_QUESTIONS

_CODE = re.compile(r"--missing=[-+.\d]{1,6}")  # a survey's code, such as -999, is nobody's text


@dataclass(frozen=True)
class Calibration(Described):
    """A scenario that was fitted to past answers."""

    folder: Path
    """The output folder."""
    summary: dict[str, Any]
    """The fit and its check."""
    table: pd.DataFrame = field(repr=False)
    """Each question's held-out prediction."""
    warnings: tuple[str, ...]
    """What to know before trusting the result, as sentences."""

    @property
    def scenario_file(self) -> Path:
        """The fitted scenario, to hand to `Scenario`."""
        return self.folder / SCENARIO

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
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
            f"mean of the reports and {found['median_rms_error']:.4g} for their median. The "
            f"prediction is {found['aggregate']}."
        )

    def _next_steps(self, scenario: str) -> list[str]:
        found, (low, high) = self.summary, self.summary["price_range"]
        job = f"--quoted-for {found['typical_effort']:.6g} --answers {found['batch_answers']}"
        prices = f"mechanism.price={low:g}:{high:g}"
        return [
            f"cope-abm tune {shlex.quote(scenario)} --free {prices} --out tuned",
            f"cope-abm contracts tuned/{SCENARIO} bids.csv {job} --terms{' --raw' * found['raw']}",
        ]

    def _fit(self) -> list[Row]:
        found, signal, answers = self.summary, self.summary["signal"], self.summary["answers"]
        sd = found["typical_effort"] ** -0.5
        noise = f"One over the variance of an agent's own noise of ±{sd:.3g}."
        counts = f"With {found['reports']:,} reports in all. Left out as wild: {found['wild']:,}."
        return [
            ("Prior mean", f"{signal['mean']:.6g}", "The usual value of the truth."),
            ("Prior variance", signal["variance"], "How much of its variance work can reveal."),
            ("Shared variance", signal["shared_variance"], "The part that no effort reveals."),
            ("Typical effort", found["typical_effort"], noise),
            ("Offset", answers["offset"], "A report is this, plus the slope times what was seen."),
            ("Slope", answers["slope"], "An offset of 0 and a slope of 1 mean that no bias shows."),
            ("Questions", found["questions"], counts),
        ]

    def _describe(self, scenario: str | None = None) -> Description:
        """`scenario` is how the next steps name the fitted file, if not by its whole path."""
        found = self.summary
        coverage = f"{found['coverage']:.1%}"
        chance = f"{found['level']:.0%} ± {found['coverage_se']:.1%}"
        narrow = f"{found['coverage_without_shared_variance']:.1%}"
        check = [
            ("RMS error", found["rms_error"], "The prediction's root mean square error."),
            ("Of the plain mean", found["plain_mean_rms_error"], "Averaging the reports instead."),
            ("Of the median", found["median_rms_error"], "Taking the middle report instead."),
            ("Of the prior mean", found["prior_mean_rms_error"], "Asking nobody."),
            ("Coverage", coverage, f"How often the interval held. A right model gives {chance}."),
            ("Without shared error", narrow, "The coverage if the shared variance is ignored."),
        ]
        size = f"Of a worker's {found['batch_answers']}. --questions sets another size."
        money = [
            ("Pay", found["pay"], "What the typical effort is taken to cost the median agent."),
            ("Price", found["price"], "The price of accuracy-bonus that buys the typical effort."),
            ("Mean payment", found["mean_payment"], "What the median agent then earns per answer."),
            ("Value", found["value"], "The money lost per unit of squared error."),
            ("Scored answers", found["batch"], size),
        ]
        in_logs = ", in logarithms" * (found["answers"]["scale"] == "log")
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
                Numbers(f"The fit{in_logs}", self._fit(), always_explained=True),
                Numbers("The check, by cross-validation", check, always_explained=True),
                Picture("calibration", figure, caption),
                Numbers("Money, which is assumed and not fitted", money, always_explained=True),
                Prose("", [] if found["value_given"] else [placeholder]),
                Prose("Next steps", self._next_steps(scenario or str(self.scenario_file))),
            ],
            warnings=self.warnings,
        )


def calibrate(
    source: Source,
    truths: Source | None,
    out: Path | None,
    reading: Reading,
    cleaning: Cleaning,
    choices: Choices,
) -> Calibration:
    raw, level = choices.raw, choices.level
    history = read_history(source, truths, reading, cleaning, raw=raw)
    table, answers = history.table, history.answers
    sound, wild = screened(answers, table, history.names)
    kept = answers[sound]
    require(
        np.count_nonzero(kept.sums()) >= FEWEST_QUESTIONS,
        f"{table.source} has too few questions with answers that are not constant, copied or wild.",
    )
    batch = int(choices.questions or min(history.scored, MOST_QUESTIONS))
    with reproducible(0):
        fit = fitted(kept, raw=raw)
        agents = min(round(np.median(answers.sums())), MOST_AGENTS)
        text, money = propose(fit, agents, batch, choices)
        checked = pd.DataFrame({"question": history.truths.index, "reports": answers.sums()})
        checked["plain_mean"] = answers.each("mean", answers.sent)
        checked["median"] = answers.each("median", answers.sent)
        checked["truth"] = history.truths.to_numpy()
        checked = checked.join(cross_validate(kept, level, raw=raw))
        aggregate = forecast(fit, level, agreed=False).aggregate
    spec = resolved(tomllib.loads(text), {})
    summary = {
        "signal": {key: spec.signal[key] for key in ("mean", "variance", "shared_variance")},
        "answers": spec.answers.model_dump(exclude={"raw"}),
        "aggregate": aggregate,
        "typical_effort": float(fit.effort[0]),
        "questions": len(checked),
        "reports": len(answers.sent),
        "wild": wild,
        "left_out": table.left_out + len(table.rows) - len(answers.sent),
        "raw": raw,
        "level": level,
        **scores(checked, level),
        **money,
        "batch_answers": max(batch, round(batch * history.given / history.scored)),
    }
    if len(zeros := answers.index[np.isnan(answers.seen)]):
        table.note(f"these answers have no logarithm: {table.quote('report', zeros)}.")
    if len(far := history.truths.index[np.isnan(fit.truths)]):
        table.note(
            f"the truths of these questions lie very far from their answers: {named(far)}. They "
            "are left out of the fit, but count in its check. Look for a typo."
        )
    on_rows, on_fit = table.doubts.warnings(), fit_warnings(fit, checked, level)
    result = Calibration(out or fresh_folder("calibrate"), summary, checked, (*on_rows, *on_fit))
    with claim(result.folder, spec, resume=False, work="calibrate"):
        write_ours(result.scenario_file, text)  # the short form, which people can edit
        write_ours(result.folder / "questions.csv", to_csv(checked))
        words = [_file(source, "HISTORY"), *reading.flags(), *_flags(cleaning, choices)]
        words += [] if truths is None else ["--truths", _file(truths, "TRUTHS")]
        words = ["cope-abm", "calibrate", *words]
        stored = result.to_dict() | {"command": shlex.join(words)}
        write_json(result.folder / RESULT_FILES["calibrate"], stored)
        warnings = [*_in_place_of(on_rows, summary), *on_fit]
        page = replace(result._describe(SCENARIO), warnings=warnings, command=_shareable(words))
        write_page(page, result.folder)
    return result


def _in_place_of(notes: list[str], summary: dict[str, Any]) -> list[str]:
    """What the page says of the `notes` on rows, which may name workers and quote their text."""
    text = (
        f"Rows left out: {summary['left_out']:,}. Wild answers: {summary['wild']:,}. The notes on "
        "how the data was read, and on what the fit set aside, can name workers. So they stand "
        f"only in {RESULT_FILES['calibrate']}, with the whole command."
    )
    return [text] if notes else []


def _flags(cleaning: Cleaning, choices: Choices) -> list[str]:
    """These options as the command line takes them."""
    words, options = [], vars(cleaning) | vars(choices) | {"raw": None, "bayes": not choices.raw}
    for name, value in options.items():
        flag = f"--{name.replace('_', '-')}"
        words += [flag] * value if type(value) is bool else [f"{flag}={v}" for v in several(value)]
    return words


def _shareable(words: list[str]) -> str:
    """The command without its folders, and without the cells that its options quote."""
    shown = []
    for option, word in zip(["", *words], words, strict=False):
        if option == "--where":
            word = f"{word.partition('=')[0]}=VALUE"
        elif option in ("calibrate", "--truths"):
            word = Path(word).name
        elif word.startswith("--missing=") and not _CODE.fullmatch(word):
            word = "--missing=VALUE"
        shown.append(word)
    return shlex.join(shown)


def _file(source: Source, placeholder: str) -> str:
    return f"{placeholder}.csv" if isinstance(source, pd.DataFrame) else str(source)
