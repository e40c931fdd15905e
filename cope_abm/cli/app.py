"""What all commands share. Nothing heavy is imported until one runs."""

import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer
from typer import Argument, Option

from cope_abm.cli import terminal
from cope_abm.cli.script import SETTINGS
from cope_abm.errors import require
from cope_abm.runtime.imports import import_libraries

if TYPE_CHECKING:
    from cope_abm import Scenario
    from cope_abm.output.page import Described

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


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"cope-abm {metadata.version('cope-abm')}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool,
        Option("--version", help="Print the version.", is_eager=True, callback=_print_version),
    ] = False,
    traceback: Annotated[
        bool, Option("--traceback", help="Show where an error arose. Any command takes it.")
    ] = False,
) -> None:
    """Typer reads the options that come before a command from here. `main` acts on --traceback."""


@contextmanager
def opened(source: str | None, sets: list[str] | None) -> Iterator["Scenario"]:
    """The scenario. Whatever a user's own code prints meanwhile goes to standard error."""
    from cope_abm.scenario.loading import check_keys, parse_value

    pairs = [key_and_value("--set", text) for text in sets or []]
    settings = {key: parse_value(text) for key, text in pairs}
    check_keys(source, settings)  # before the seconds that importing PyTorch takes
    import_libraries("cope_abm.api.scenario")
    from cope_abm import Scenario

    with redirect_stdout(sys.stderr):
        yield Scenario(source, **settings)


def show(
    result: "Described",
    data: dict[str, Any],
    as_json: bool,
    folder: Path | None = None,
    files: dict[str, str] | None = None,
) -> None:
    """Print `data` as JSON, or else the result's description and its `folder`."""
    if as_json:
        terminal.as_json(data)
        return
    terminal.describe(result._describe())
    if folder:
        terminal.where(folder, files or {})


def key_and_value(option: str, text: str) -> tuple[str, str]:
    key, equals, value = text.partition("=")
    require(equals and key.strip(), f"{option} takes KEY=VALUE, not '{text}'")
    return key.strip(), value.strip()


def split_values(text: str) -> list[Any]:
    """Split at the commas that lie outside brackets and quotes."""
    from cope_abm.scenario.loading import parse_value

    items, depth = [""], 0
    for token in re.findall(r"\"[^\"]*\"|'[^']*'|.", text):
        depth += (token in ("{", "[")) - (token in ("}", "]"))
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    require(all(item.strip() for item in items), f"'{text}' has an empty value")
    return [parse_value(item.strip()) for item in items]
