"""The commands that experiment on one scenario."""

import sys
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from cope_abm.cli import terminal
from cope_abm.cli.app import Json, Out, Sets, Source, app, opened, show, split_values
from cope_abm.errors import require


@app.command()
def run(
    scenario: Source,
    out: Out = None,
    resume: Annotated[bool, Option("--resume", help="Continue an interrupted run.")] = False,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Train the agents, audit their play and write a run folder."""
    with opened(scenario, sets) as loaded:
        terminal.warn(loaded.warnings())
        try:
            result = loaded.run(out, resume=resume)
        except KeyboardInterrupt:
            print("Interrupted. The same command with --resume continues.", file=sys.stderr)
            raise typer.Exit(130) from None
    show(result, result.summary | {"folder": str(result.folder)}, as_json, result.folder)


@app.command()
def audit(
    scenario: Source,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write a report with the map of gains here.")
    ] = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Search for a profitable deviation from truthful play."""
    with opened(scenario, sets) as loaded:
        result = loaded.audit(out)
    terminal.warn(result.warnings)
    show(result, result.to_dict() | ({"folder": str(out)} if out else {}), as_json, out)


@app.command()
def evaluate(scenario: Source, sets: Sets = None, as_json: Json = False) -> None:
    """Mean outcomes of truthful bids followed by best responses."""
    with opened(scenario, sets) as loaded:
        result = loaded.evaluate()
    terminal.warn(result.warnings)
    show(result, result.to_dict(), as_json)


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
    with opened(scenario, sets) as loaded:
        terminal.warn(loaded.warnings())
        result = loaded.stress([one for text in only or [] for one in split_values(text)], out)
    show(result, result.to_dict(), as_json, result.folder)


@app.command()
def compare(
    folders: Annotated[
        list[Path], Argument(metavar="FOLDER...", help="Run folders, or folders that hold them.")
    ],
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Put finished runs side by side, in one table and one page."""
    for folder in folders:
        require(folder.exists(), f"{folder} is not a run folder: it does not exist")
    from cope_abm.experiments.runs.compare import compare
    from cope_abm.output.folder import fresh_folder

    result = compare(folders)
    result = result.save(out or fresh_folder("compare"))
    terminal.warn(result.warnings)
    show(result, result.to_dict(), as_json, result.folder)
