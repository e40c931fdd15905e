"""The `empirical` type law: from a user's table to a fit that a scenario keeps."""

from collections.abc import Mapping
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, Literal

import pandas as pd

from cope_abm.economy.empirical import Empirical, Fit, fit_density
from cope_abm.errors import InputError, require
from cope_abm.files.options import Reading
from cope_abm.files.tables import Reader

FRAME = "<DataFrame>"  # what a scenario keeps as the `file` of a law fitted to one


class _LawReading(Reading):
    """Its advice names the keys of a law, and not the flags of a command."""

    def how_to_name(self, names: Mapping[str, str]) -> str:
        return "Name one of them as the law's `column`."

    def how_to_filter(self, condition: str) -> str:
        return f'To leave rows out, give the law a filter, as in where = "{condition}".'


def empirical(
    file: Any,
    column: str,
    scale: float = 1.0,
    low: float | None = None,
    high: float | None = None,
    where: Any = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    durations: Literal["mm:ss", "hh:mm"] | None = None,
    fit: dict[str, Any] | None = None,
) -> Empirical:
    """A smooth law fitted to `scale` times a column of a CSV or Excel file, or of a DataFrame."""
    if fit is not None:
        try:
            return Empirical(Fit(**fit))
        except (TypeError, ValueError) as error:
            raise InputError(f"its `fit` is damaged: {error}") from error
    require(scale > 0, f"scale must be above 0, not {scale:g}")
    require(
        not (isinstance(file, str) and Path(file).name == FRAME),
        "a scenario keeps the fit to a DataFrame, but not its rows: to change a key of the law, "
        "pass the DataFrame as `file` again",
    )
    reader = Reader(_LawReading(None, where, encoding, decimal, sheet, durations))
    with reader.doubts.gathered():
        table = reader.read(file, "measured costs", [column])
        values = table.numbers(column)
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise InputError(f"{table.where(row)}: a cost cannot be negative, as {values[row]:g} is")
    notes = [text.removeprefix(f"In {table.source}, ") for text in reader.doubts.warnings()]
    return Empirical(replace(fit_density(scale * values, low, high), notes=notes))


def with_fit(part: dict[str, Any]) -> dict[str, Any]:
    """The part with its fit inside, so that it stands without the file."""
    fit = asdict(empirical(**{k: v for k, v in part.items() if k != "name"}).fit)
    if not fit["notes"]:
        del fit["notes"]  # a fit must equal the one in a stored run, which may lack this key
    file = FRAME if isinstance(part["file"], pd.DataFrame) else part["file"]
    return {**part, "file": file, "fit": fit}
