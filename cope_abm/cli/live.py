"""The commands for real rounds."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from cope_abm.cli import terminal
from cope_abm.cli.app import Json, Out, Sets, Source, app, key_and_value, opened, show
from cope_abm.errors import require
from cope_abm.files.options import Reading
from cope_abm.files.text import require_file, require_new_file, write_atomically

if TYPE_CHECKING:
    import pandas as pd

    from cope_abm.live.settle import Settlement

Columns = Annotated[
    list[str] | None,
    Option(
        "--column",
        metavar="OURS=YOURS",
        help="Which column is which, as in agent=WorkerId. Repeatable.",
    ),
]
Where = Annotated[
    list[str] | None,
    Option(
        metavar="COLUMN=VALUE",
        help="Keep only these rows, as in Status=APPROVED; != leaves them out. Repeatable.",
    ),
]
Encoding = Annotated[str | None, Option(help="The files' encoding, if it cannot be detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , if it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The sheet of an Excel file.")]
Durations = Annotated[str | None, Option(help="How to read 3:21, as mm:ss or as hh:mm.")]
Level = Annotated[float, Option(help="The chance that the interval holds the truth.")]
Audit = Annotated[bool, Option(help="Audit the mechanism, and warn if it is manipulable.")]


def _reading(files: list[Path], columns: list[str] | None, *options: Any) -> dict[str, Any]:
    """The reading options as keywords. They and the files are checked before PyTorch loads."""
    for file in files:
        require_file(file.expanduser())
    names = dict(key_and_value("--column", text) for text in columns or [])
    return vars(Reading(names, *options))


@app.command()
def calibrate(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table of question, agent, report and truth.")
    ],
    out: Out = None,
    pay: Annotated[float, Option(help="What one answer costs a typical agent, in money.")] = 1.0,
    value: Annotated[
        float | None, Option(help="What one unit of squared error costs you, in money.")
    ] = None,
    cost: Annotated[str, Option(help="How cost grows with effort: quadratic or linear.")] = (
        "quadratic"
    ),
    raw: Annotated[
        bool, Option("--raw/--bayes", help="Whether reports are own estimates or Bayes estimates.")
    ] = True,
    level: Level = 0.95,
    columns: Columns = None,
    where: Where = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    durations: Durations = None,
    as_json: Json = False,
) -> None:
    """Fit a scenario to past rounds, and check it by cross-validation."""
    reading = _reading([history], columns, where, encoding, decimal, sheet, durations)
    from cope_abm.api.live_rounds import calibrate

    result = calibrate(
        history, out, raw=raw, level=level, pay=pay, value=value, cost=cost, **reading
    )
    terminal.warn(result.warnings)
    show(result, result.to_dict(), as_json, result.folder)


@app.command()
def contracts(
    scenario: Source,
    bids: Annotated[Path, Argument(metavar="BIDS", help="A table with columns agent and bid.")],
    quoted_for: Annotated[
        float | None, Option(metavar="EFFORT", help="The bids are prices for this effort.")
    ] = None,
    terms: Annotated[bool, Option("--terms", help="Add each contract in plain words.")] = False,
    currency: Annotated[str, Option(help="What the terms put before an amount, such as £.")] = "",
    raw: Annotated[bool, Option("--raw", help="Word the terms for `settle --raw`.")] = False,
    audit: Audit = True,
    columns: Columns = None,
    where: Where = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    durations: Durations = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Turn a file of bids into contracts, as CSV on standard output."""
    require(terms or not (raw or currency), "--raw and --currency word the terms: add --terms")
    reading = _reading([bids], columns, where, encoding, decimal, sheet, durations)
    with opened(scenario, sets) as loaded:
        wording: dict[str, Any] = {"terms": terms, "currency": currency, "raw": raw}
        result = loaded.contracts(bids, quoted_for=quoted_for, audit=audit, **wording, **reading)
    terminal.warn(result.warnings)
    if as_json:
        terminal.as_json(result.to_dict())
    else:
        print(_csv(result.table), end="")


@app.command()
def settle(
    scenario: Source,
    contracts: Annotated[Path, Argument(metavar="CONTRACTS", help="What `contracts` wrote.")],
    reports: Annotated[Path, Argument(metavar="REPORTS", help="A table of agent and report.")],
    truth: Annotated[float | None, Option(help="The true outcome, which gives payments.")] = None,
    unverified: Annotated[
        bool, Option("--unverified", help="Pay a round whose truth never came out.")
    ] = False,
    raw: Annotated[
        bool, Option("--raw", help="The reports are own estimates: shrink them by the effort.")
    ] = False,
    level: Level = 0.95,
    declined: Annotated[
        list[str] | None, Option(metavar="AGENT", help="An agent who declined. Repeatable.")
    ] = None,
    missing_declined: Annotated[
        bool, Option("--missing-declined", help="Whoever sent no report has declined.")
    ] = False,
    out: Annotated[
        Path | None, Option(metavar="FILE", help="A new CSV file for the payments.")
    ] = None,
    bonus_list: Annotated[
        Path | None, Option(metavar="FILE", help="A new file of id,amount lines for a platform.")
    ] = None,
    audit: Audit = True,
    columns: Columns = None,
    where: Where = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    durations: Durations = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Turn reports into the prediction and the payments."""
    reading = _reading([contracts, reports], columns, where, encoding, decimal, sheet, durations)
    _check_outputs(out, bonus_list, pays=truth is not None or unverified)
    with opened(scenario, sets) as loaded:
        result = loaded.settle(
            contracts,
            reports,
            truth,
            level=level,
            declined=declined or (),
            missing_declined=missing_declined,
            unverified=unverified,
            raw=raw,
            audit=audit,
            **reading,
        )
    terminal.warn(result.warnings)
    found = result.to_dict()
    if bonus_list:  # first, so that a refusal leaves no file at all
        found |= _write_bonuses(result, bonus_list)
    if out and result.payments is not None:
        write_atomically(out, _csv(result.payments))
    if as_json:
        terminal.as_json(found)
        return
    # The payments are printed whole and in full precision, as CSV, and not as a table to read.
    description = result._describe()
    terminal.describe(replace(description, blocks=description.blocks[:1]), gap="\n")
    if bonuses := found.get("bonus_list"):
        print(
            f"Bonus list: {bonus_list}, {bonuses['count']:,} bonuses, total {bonuses['total']:.2f}"
        )
    if not out and result.payments is not None:
        print("\n" + _csv(result.payments), end="")


def _csv(frame: "pd.DataFrame") -> str:
    from cope_abm.files.tables import to_csv

    return to_csv(frame)


def _check_outputs(out: Path | None, bonus_list: Path | None, *, pays: bool) -> None:
    for option, file in [("--out", out), ("--bonus-list", bonus_list)]:
        if file:
            require(pays, f"{option} holds payments, which need --truth (or --unverified)")
            require_new_file(file, option)
    require(
        not (out and bonus_list and out.resolve() == bonus_list.resolve()),
        "--out and --bonus-list must be two files",
    )


def _write_bonuses(result: "Settlement", file: Path) -> dict[str, Any]:
    from cope_abm.live.bonuses import rounding_warnings

    bonuses = result.bonus_list(file)
    terminal.warn(rounding := rounding_warnings(result.payments, bonuses))
    total = round(float(bonuses["amount"].sum()), 2)
    return {
        "bonus_list": {"file": str(file), "count": len(bonuses), "total": total},
        "warnings": [*result.warnings, *rounding],
    }
