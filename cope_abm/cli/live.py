"""The commands for real rounds."""

import sys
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

    from cope_abm.live.settlement import Settlement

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
Wide = Annotated[
    list[str] | None,
    Option(metavar="PATTERN", help="The columns that hold answers, as in 'Q*'. Repeatable."),
]
Items = Annotated[
    list[str] | None,
    Option(metavar="PATTERN", help="The columns that give each row its own items, as in 'item*'."),
]
SameIds = Annotated[
    bool, Option("--same-ids", help="Ids that differ only in case, spaces or zeros are the same.")
]
Truths = Annotated[Path | None, Option(metavar="FILE", help="A table of question and truth.")]
Repeats = Annotated[
    str | None, Option(metavar="first|last", help="Which of an agent's repeated answers to keep.")
]
Missing = Annotated[
    list[str] | None, Option(metavar="CODE", help="Stands for no answer, as -999 may. Repeatable.")
]
SkipText = Annotated[
    bool, Option("--skip-text", help="Text that is no number counts as no answer.")
]
Level = Annotated[float, Option(help="The chance that the interval holds the truth.")]
Audit = Annotated[bool, Option(help="Audit the mechanism, and warn if it is manipulable.")]


def _reading(files: list[Path | None], columns: list[str] | None, *options: Any) -> dict[str, Any]:
    """The reading options as keywords. They and the files are checked before PyTorch loads."""
    for file in filter(None, files):
        require_file(file.expanduser())
    pairs = [key_and_value("--column", text) for text in columns or []]
    names: dict[str, Any] = dict(pairs)
    if len(parts := [name for ours, name in pairs if ours == "question"]) > 1:
        names["question"] = parts
    return vars(Reading(names, *options))


@app.command()
def calibrate(
    history: Annotated[
        Path, Argument(metavar="HISTORY", help="A table of question, agent, report and truth.")
    ],
    truths: Truths = None,
    out: Out = None,
    questions: Annotated[
        int | None,
        Option(help="A worker's scored answers in the next job; by default, as in the history."),
    ] = None,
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
    repeats: Repeats = None,
    missing: Missing = None,
    skip_text: SkipText = False,
    same_ids: SameIds = False,
    wide: Wide = None,
    items: Items = None,
    columns: Columns = None,
    where: Where = None,
    encoding: Encoding = None,
    decimal: Decimal = None,
    sheet: Sheet = None,
    durations: Durations = None,
    as_json: Json = False,
) -> None:
    """Fit a scenario to past rounds, and check it by cross-validation."""
    options = where, encoding, decimal, sheet, durations, wide, items
    reading = _reading([history, truths], columns, *options)
    from cope_abm.api.live_rounds import calibrate

    result = calibrate(
        history,
        out,
        truths=truths,
        raw=raw,
        level=level,
        pay=pay,
        value=value,
        cost=cost,
        questions=questions,
        repeats=repeats,
        missing=missing or (),
        skip_text=skip_text,
        same_ids=same_ids,
        **reading,
    )
    terminal.warn(result.warnings)
    show(result, result.to_dict(), as_json, result.folder)


@app.command()
def contracts(
    scenario: Source,
    bids: Annotated[Path, Argument(metavar="BIDS", help="A table with columns agent and bid.")],
    quoted_for: Annotated[
        float | None,
        Option(metavar="EFFORT", help="A bid is the price of one answer at this effort."),
    ] = None,
    answers: Annotated[
        int | None,
        Option(help="The answers that a worker gives, if not all of them are scored."),
    ] = None,
    terms: Annotated[bool, Option("--terms", help="Add each contract in plain words.")] = False,
    currency: Annotated[str, Option(help="What the terms put before an amount, such as £.")] = "",
    raw: Annotated[bool, Option("--raw", help="Workers send their own estimates.")] = False,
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
    reading = _reading([bids], columns, where, encoding, decimal, sheet, durations)
    with opened(scenario, sets) as loaded:
        wording: dict[str, Any] = {"terms": terms, "currency": currency, "raw": raw}
        result = loaded.contracts(
            bids, quoted_for=quoted_for, answers=answers, audit=audit, **wording, **reading
        )
    terminal.warn(result.warnings)
    if as_json:
        terminal.as_json(result.to_dict())
    else:
        print(_csv(result.table), end="")
        print(result.budget.explanation, file=sys.stderr)


@app.command()
def settle(
    scenario: Source,
    contracts: Annotated[Path, Argument(metavar="CONTRACTS", help="What `contracts` wrote.")],
    reports: Annotated[
        Path, Argument(metavar="REPORTS", help="The export of answers, long or wide.")
    ],
    truth: Annotated[float | None, Option(help="The true outcome of a single question.")] = None,
    truths: Truths = None,
    unverified: Annotated[
        bool, Option("--unverified", help="Pay a job whose truths never came out.")
    ] = False,
    raw: Annotated[
        bool | None,
        Option(
            "--raw/--bayes", help="Whether reports are own estimates, if the contracts don't say."
        ),
    ] = None,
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
    predictions: Annotated[
        Path | None, Option(metavar="FILE", help="A new CSV file for the predictions.")
    ] = None,
    bonus_list: Annotated[
        Path | None, Option(metavar="FILE", help="A new file of bonuses for Prolific.")
    ] = None,
    platform: Annotated[str, Option(help="The bonus list's form.")] = "prolific",
    paid: Annotated[
        list[Path] | None,
        Option(metavar="FILE", help="A bonus list that was already sent. Repeatable."),
    ] = None,
    accept: Annotated[
        list[str] | None,
        Option(metavar="DOUBT", help="Pay in spite of this kind of doubt. Repeatable."),
    ] = None,
    pay: Annotated[bool, Option(help="Work out the payments, and stop at any doubt.")] = True,
    repeats: Repeats = None,
    missing: Missing = None,
    skip_text: SkipText = False,
    same_ids: SameIds = False,
    wide: Wide = None,
    items: Items = None,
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
    """Turn a job's answers into predictions and payments."""
    files = [contracts, reports, truths, *(paid or [])]
    reading = _reading(files, columns, where, encoding, decimal, sheet, durations, wide, items)
    _check_outputs({"--out": out, "--predictions": predictions, "--bonus-list": bonus_list})
    with opened(scenario, sets) as loaded:
        result = loaded.settle(
            contracts,
            reports,
            truth,
            truths=truths,
            level=level,
            declined=declined or (),
            missing_declined=missing_declined,
            unverified=unverified,
            raw=raw,
            repeats=repeats,
            missing=missing or (),
            skip_text=skip_text,
            same_ids=same_ids,
            accept=accept or (),
            pay=pay,
            paid=paid or (),
            audit=audit,
            **reading,
        )
    terminal.warn(result.warnings)
    require(
        result.payments is not None or not (out or bonus_list),
        f"{'--out' if out else '--bonus-list'} holds payments, which need a column for the agent, "
        "and --truth, --truths or a column of truths (or --unverified), and no --no-pay",
    )
    # First the list, so that a refusal leaves no file at all.
    listed = _write_bonuses(result, bonus_list, platform) if bonus_list else {}
    unsaved = []
    for file, table in [(predictions, result.predictions), (out, result.payments)]:
        if file:
            write_atomically(file, _csv(table))
        elif table is not None and (table is result.payments or result.prediction is None):
            unsaved.append(table)
    if as_json:
        terminal.as_json(result.to_dict() | listed)
        return
    # The tables are printed whole and in full precision, as CSV, and not as tables to read.
    description = result._describe()
    terminal.describe(replace(description, blocks=description.blocks[:1]), gap="\n")
    if bonuses := listed.get("bonus_list"):
        print(
            f"Bonus list: {bonus_list}, {bonuses['count']:,} bonuses, total {bonuses['total']:.2f}"
            "\nSend it once. If you settle again after that, name it with --paid."
        )
    for table in unsaved:
        print("\n" + _csv(table), end="")


def _csv(frame: "pd.DataFrame") -> str:
    from cope_abm.files.tables import to_csv

    return to_csv(frame)


def _check_outputs(files: dict[str, Path | None]) -> None:
    named: dict[Path, str] = {}
    for option, file in files.items():
        if file:
            require_new_file(file, option)
            first = named.setdefault(file.resolve(), option)
            require(first == option, f"{first} and {option} must be two files")


def _write_bonuses(result: "Settlement", file: Path, platform: str) -> dict[str, Any]:
    from cope_abm.live.bonuses import rounding_warnings

    bonuses = result.bonus_list(file, platform=platform)
    terminal.warn(rounding := rounding_warnings(result.payments))
    total = round(float(bonuses["amount"].sum()), 2)
    return {
        "bonus_list": {"file": str(file), "count": len(bonuses), "total": total},
        "warnings": [*result.warnings, *rounding],
    }
