"""The commands that try many scenarios."""

from typing import Annotated, Any

import typer
from typer import Option

from cope_abm.cli import display, display_studies
from cope_abm.cli.app import Json, Out, Sets, Source, app, key_and_value, opened, show, split_values
from cope_abm.errors import require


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
    pairs = [key_and_value("--grid", text) for text in grid or []]
    require(len(dict(pairs)) == len(pairs), "--grid names a key twice")
    axes = {key: split_values(text) for key, text in pairs}
    first = {key: values[0] for key, values in axes.items()}
    cells = [first | {key: value} for key, values in axes.items() for value in values]
    with opened(scenario, sets, cells) as loaded:
        options: dict[str, Any] = {"task": task, "workers": workers, "scheduler": scheduler}
        result = loaded.sweep(axes, seeds, out=out, **options)
    display.warn(result.warnings)
    show(result.to_dict(), as_json, display_studies.sweep)
    if result.failed:
        raise typer.Exit(1)
