"""The `empirical` type law: from a user's file to a fit that a scenario keeps."""

from dataclasses import asdict
from pathlib import Path
from typing import Any, Literal

from cope_abm.economy.empirical import Empirical, Fit, fit_density
from cope_abm.errors import InputError, require
from cope_abm.files.tables import read_table


def empirical(
    file: str,
    column: str,
    scale: float = 1.0,
    low: float | None = None,
    high: float | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    sheet: str | None = None,
    fit: dict[str, Any] | None = None,
) -> Empirical:
    """A smooth law fitted to `scale` times a column of a CSV or Excel file."""
    if fit is not None:
        return Empirical(Fit(**fit))
    require(scale > 0, f"scale must be above 0, not {scale:g}")
    table = read_table(Path(file), [column], encoding=encoding, decimal=decimal, sheet=sheet)
    values = table.numbers(column)
    if (values < 0).any():
        row = int((values < 0).argmax())
        raise InputError(f"{table.where(row)}: a cost cannot be negative, as {values[row]:g} is")
    return Empirical(fit_density(scale * values, low, high))


def with_fit(part: dict[str, Any]) -> dict[str, Any]:
    """The part with its fit inside, so that it stands without the file."""
    return {**part, "fit": asdict(empirical(**{k: v for k, v in part.items() if k != "name"}).fit)}
