"""The commands for real rounds."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from cope_abm.cli import display
from cope_abm.cli.app import Json, Sets, Source, app, opened, show
from cope_abm.errors import require

Encoding = Annotated[str | None, Option(help="The files' encoding, if it cannot be detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , if it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The sheet of an Excel file.")]


@app.command()
def contracts(
    scenario: Source,
    bids: Annotated[Path, Argument(metavar="BIDS", help="A table with columns agent and bid.")],
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Turn a file of bids into contracts, as CSV on standard output."""
    with opened(scenario, sets) as loaded:
        result = loaded.contracts(bids, encoding=encoding, decimal=decimal, sheet=sheet)
    display.warn(result.warnings)
    if as_json:
        display.as_json(result.to_dict())
    else:
        display.csv(result.table)


@app.command()
def settle(
    scenario: Source,
    contracts: Annotated[Path, Argument(metavar="CONTRACTS", help="What `contracts` wrote.")],
    reports: Annotated[Path, Argument(metavar="REPORTS", help="A table of agent and report.")],
    truth: Annotated[float | None, Option(help="The true outcome, which gives payments.")] = None,
    level: Annotated[float, Option(help="The chance that the interval holds the truth.")] = 0.95,
    declined: Annotated[
        list[str] | None, Option(metavar="AGENT", help="An agent who declined. Repeatable.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new CSV file for the payments.")
    ] = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Turn reports into the prediction and the payments."""
    require(out is None or truth is not None, "--out holds payments, which need --truth")
    require(
        out is None or not out.exists(), f"{out} exists and stays as it is: choose another --out"
    )
    with opened(scenario, sets) as loaded:
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        result = loaded.settle(
            contracts, reports, truth, level=level, declined=declined or (), **reading
        )
    display.warn(result.warnings)
    if out and result.payments is not None:
        display.csv(result.payments, out)
    show(result.to_dict(), as_json, display.settlement)
    if not (out or as_json) and result.payments is not None:
        print()
        display.csv(result.payments)
