"""The commands and their options. Nothing heavy is imported until one runs."""

import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from cope_abm.cli import display
from cope_abm.cli.script import SETTINGS
from cope_abm.errors import require

if TYPE_CHECKING:
    from cope_abm import Scenario

app = typer.Typer(
    help="A wind tunnel for incentive mechanisms. Start with `cope-abm run cope`.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings=SETTINGS,
)

Source = Annotated[str, Argument(metavar="SCENARIO", help="A bundled name, or a TOML file.")]
Sets = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a key, as in types.high=2. Repeatable."),
]
Json = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The output folder. Default: under runs/.")]
Encoding = Annotated[str | None, Option(help="The files' encoding, if it cannot be detected.")]
Decimal = Annotated[str | None, Option(help="The decimal mark, . or , if it is ambiguous.")]
Sheet = Annotated[str | None, Option(help="The sheet of an Excel file.")]


@app.command()
def run(
    scenario: Source,
    out: Out = None,
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted run.")] = False,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Train the agents, audit their play and write a run folder."""
    with _loaded(scenario, sets) as loaded:
        display.warn(loaded.warnings())
        try:
            result = loaded.run(out, resume=resume)
        except KeyboardInterrupt:
            print("Interrupted. The same command with --resume continues.", file=sys.stderr)
            raise typer.Exit(130) from None
    _show({**result.summary, "folder": str(result.folder)}, as_json, display.run)


@app.command()
def audit(scenario: Source, sets: Sets = None, as_json: Json = False) -> None:
    """Search for a profitable deviation from truthful play."""
    with _loaded(scenario, sets) as loaded:
        result = loaded.audit()
    display.warn(result.warnings)
    _show(result.to_dict(), as_json, display.audit)


@app.command()
def evaluate(scenario: Source, sets: Sets = None, as_json: Json = False) -> None:
    """Mean outcomes of truthful bids followed by best responses."""
    with _loaded(scenario, sets) as loaded:
        result = loaded.evaluate()
    display.warn(result.warnings)
    _show(result.to_dict(), as_json, display.evaluation)


@app.command()
def stress(
    scenario: Source,
    only: Annotated[
        list[str] | None,
        Option(
            metavar="NAME", help="Run this deviator alone: a name or file.py:Class. Repeatable."
        ),
    ] = None,
    out: Out = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Set deviators on the mechanism and rank what they gain."""
    with _loaded(scenario, sets) as loaded:
        display.warn(loaded.warnings())
        result = loaded.stress([one for text in only or [] for one in _values(text)], out)
    _show(result.to_dict(), as_json, display.stress)


@app.command()
def sweep(
    scenario: Source,
    grid: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,...", help="The values of one key. Repeatable.")
    ] = None,
    seeds: Annotated[int, Option(help="Replicates of each cell.")] = 1,
    task: Annotated[str, Option(help="What each cell does: run, audit or evaluate.")] = "run",
    workers: Annotated[int | None, Option(help="Local processes. Default: one a core.")] = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    out: Out = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Run a grid of scenarios. Run it again to do only what is missing."""
    with _loaded(scenario, sets) as loaded:
        pairs = [_pair("--grid", text) for text in grid or []]
        require(len(dict(pairs)) == len(pairs), "--grid names a key twice")
        axes = {key: _values(text) for key, text in pairs}
        options: dict[str, Any] = {"task": task, "workers": workers, "scheduler": scheduler}
        result = loaded.sweep(axes, seeds, out=out, **options)
    _show(result.to_dict(), as_json, display.sweep)
    if result.failed:
        raise typer.Exit(1)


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
    with _loaded(scenario, sets) as loaded:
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
    with _loaded(scenario, sets) as loaded:
        reading = {"encoding": encoding, "decimal": decimal, "sheet": sheet}
        result = loaded.settle(
            contracts, reports, truth, level=level, declined=declined or (), **reading
        )
    display.warn(result.warnings)
    if out and result.payments is not None:
        display.csv(result.payments, out)
    _show(result.to_dict(), as_json, display.settlement)
    if not (out or as_json) and result.payments is not None:
        print()
        display.csv(result.payments)


@app.command("list")
def list_parts(sets: Sets = None, as_json: Json = False) -> None:
    """Name the bundled scenarios and the parts to build one from."""
    from cope_abm.cli.listing import listing

    with _loaded(None, sets):  # every command takes --set, and refuses a bad one
        found = listing()
    _show(found, as_json, display.listing)


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", help="Print the version.", is_eager=True, callback=display.version),
    ] = False,
) -> None:
    """Typer reads the options that come before a command from here."""


@contextmanager
def _loaded(source: str | None, sets: list[str] | None) -> Iterator["Scenario"]:
    """The scenario. Whatever a user's own code prints meanwhile goes to standard error."""
    pairs = [_pair("--set", text) for text in sets or []]
    from cope_abm import Scenario
    from cope_abm.experiments.loading import parse_value

    with redirect_stdout(sys.stderr):
        yield Scenario(source, **{key: parse_value(text) for key, text in pairs})


def _show(
    result: dict[str, Any], as_json: bool, for_people: Callable[[dict[str, Any]], None]
) -> None:
    (display.as_json if as_json else for_people)(result)


def _pair(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    require(equals and key.strip(), f"{option} takes KEY=VALUE, not '{text}'")
    return key.strip(), value.strip()


def _values(text: str) -> list[Any]:
    """Split at the commas that lie outside brackets and quotes."""
    from cope_abm.experiments.loading import parse_value

    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text):
        depth += (token in ("{", "[")) - (token in ("}", "]"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    require(all(item.strip() for item in items), f"'{text}' has an empty value")
    return [parse_value(item.strip()) for item in items]
