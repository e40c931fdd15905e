"""The result of settling a job."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from cope_abm.errors import InputError, require
from cope_abm.files.text import require_new_file, write_atomically
from cope_abm.live import bonuses
from cope_abm.output.description import Block, Description, Prose, Table
from cope_abm.output.formats import with_none
from cope_abm.output.page import Described


@dataclass(frozen=True)
class Settlement(Described):
    """The predictions and payments of a real job."""

    prediction: float | None
    """That of a job with one question."""
    interval: tuple[float, float] | None
    """That of a job with one question."""
    level: float
    """The chance that an interval holds the truth."""
    payments: pd.DataFrame | None
    """A row for each agent, if any can be paid."""
    warnings: tuple[str, ...]
    """What to know before trusting the result, as sentences."""
    basis: str
    """On what condition the intervals hold, or why there are none."""
    spread: float | None
    """How many times as widely the reports scatter as the efforts allow, if that is too much."""
    left_out: int
    """How many rows of reports a filter left out."""
    predictions: pd.DataFrame = field(repr=False)
    """A row for each question."""
    currency: str = ""
    """Of the contracts, if they name one."""
    aggregate: str = ""
    """How the answers were turned into predictions."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        payments = None if self.payments is None else self.payments.to_dict("records")
        return {
            **vars(self),
            "payments": payments,
            "predictions": with_none(self.predictions).to_dict("records"),
        }

    def bonus_list(
        self, file: str | Path | None = None, *, platform: str = "prolific"
    ) -> pd.DataFrame:
        """The columns id and amount, in whole cents. A new `file` gets them in Prolific's form.

        After `settle(paid=...)`, they are what is still owed.
        """
        require(
            platform == "prolific",
            f"the only platform is 'prolific', not {platform!r}. Mechanical Turk has closed.",
        )
        if self.payments is None:
            raise InputError("a bonus list holds payments, which need truths and the agents' ids")
        table = bonuses.bonus_list(self.payments, self.currency)
        if file is not None:
            require_new_file(Path(file), "file")
            write_atomically(Path(file), bonuses.as_text(table))
        return table

    def _describe(self) -> Description:
        verdict, lines = self._one_question() if self.prediction is not None else self._questions()
        tables = [] if self.prediction is not None else [Table("Predictions", self.predictions)]
        if self.payments is not None:
            lines.append(f"Total payment: {self.payments['payment'].sum():.8g}")
            tables.append(Table("Payments", self.payments))
        blocks: list[Block] = [Prose("", lines), *tables]
        return Description("Settlement", verdict, blocks, warnings=self.warnings)

    def _one_question(self) -> tuple[str, list[str]]:
        line = f"No interval: {self.basis}."
        if self.interval:
            low, high = self.interval
            line = f"{100 * self.level:g}% interval, {self.basis}: {low:.8g} to {high:.8g}"
        return f"Prediction: {self.prediction:.8g}", [line]

    def _questions(self) -> tuple[str, list[str]]:
        table = self.predictions
        verdict = f"Predicted {len(table):,} questions from {table['answers'].sum():,} answers"
        verdict += f", by {self.aggregate}."
        bounded, known = table["low"].notna().any(), table.dropna(subset="truth")
        lines = [f"No intervals: {self.basis}."]
        if bounded:
            lines = [f"Each has a {100 * self.level:g}% interval, {self.basis}."]
        if len(known):
            ours, mean, median = (
                ((known[name] - known["truth"]) ** 2).mean() ** 0.5
                for name in ("prediction", "plain_mean", "median")
            )
            held = known["truth"].between(known["low"], known["high"]).mean()
            lines.append(
                f"On the {len(known):,} with a truth, the RMS error is {ours:.4g}, against "
                f"{mean:.4g} for the plain mean and {median:.4g} for the median."
                + f" The interval held {held:.1%} of the truths."
                * bool(bounded)
            )
        return verdict, lines
