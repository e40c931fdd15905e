"""The commands that try many scenarios."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer
from typer import Option

from cope_abm.cli import terminal
from cope_abm.cli.app import Json, Out, Sets, Source, app, key_and_value, opened, show, split_values
from cope_abm.errors import InputError, require

Processes = Annotated[int | None, Option(help="Local processes. Default: one a core.")]


@app.command()
def sweep(
    scenario: Source,
    grid: Annotated[
        list[str] | None, Option(metavar="KEY=A,B,...", help="The values of one key. Repeatable.")
    ] = None,
    seeds: Annotated[int, Option(help="Replicates of each cell.")] = 1,
    task: Annotated[str, Option(help="What each cell does: run, audit or evaluate.")] = "run",
    workers: Processes = None,
    scheduler: Annotated[
        str | None, Option(metavar="ADDRESS", help="Use this Dask cluster.")
    ] = None,
    out: Out = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Run a grid of scenarios. Run it again to do only what is missing."""
    axes = {key: split_values(text) for key, text in _pairs("--grid", grid or []).items()}
    with opened(scenario, sets) as loaded, _resumable():
        options: dict[str, Any] = {"task": task, "workers": workers, "scheduler": scheduler}
        result = loaded.sweep(axes, seeds, out=out, **options)
    terminal.warn(result.warnings)
    for cell in result.table[result.table["status"] == "failed"].itertuples():
        print(f"failed: {cell.folder}: {cell.error}", file=sys.stderr)
    show(result, result.to_dict(), as_json, result.folder, {"Table": "sweep.csv"})
    if result.failed:
        raise typer.Exit(1)


@app.command()
def tune(
    scenario: Source,
    free: Annotated[
        list[str], Option(metavar="KEY=LOW:HIGH", help="A numeric key and its range. Repeatable.")
    ],
    budget: Annotated[
        float | None, Option(help="The most that one market may pay out, on average.")
    ] = None,
    candidates: Annotated[
        int | None, Option(help="The most candidates to try. Default: 80 a key.")
    ] = None,
    learned: Annotated[
        bool, Option("--learned", help="Train agents for every candidate, needed or not.")
    ] = False,
    workers: Processes = None,
    out: Out = None,
    sets: Sets = None,
    as_json: Json = False,
) -> None:
    """Find the values of keys that serve the principal best. Run it again to resume."""
    ranges = {key: _range(key, text) for key, text in _pairs("--free", free).items()}
    with opened(scenario, sets) as loaded, _resumable():
        result = loaded.tune(
            ranges, budget=budget, out=out, candidates=candidates, learned=learned, workers=workers
        )
    terminal.warn(result.warnings)
    show(result, result.to_dict(), as_json, result.folder, {"Best scenario": "scenario.toml"})


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        raise typer.Exit(130) from None


def _pairs(option: str, texts: list[str]) -> dict[str, str]:
    pairs = dict(key_and_value(option, text) for text in texts)
    require(len(pairs) == len(texts), f"{option} names a key twice")
    return pairs


def _range(key: str, text: str) -> tuple[float, float]:
    """Ends that are typed as whole numbers stay whole."""
    try:
        low, high = (int(end) if end.strip().isdigit() else float(end) for end in text.split(":"))
    except ValueError:
        raise InputError(f"--free takes {key}=LOW:HIGH with two numbers, not '{text}'") from None
    return low, high
