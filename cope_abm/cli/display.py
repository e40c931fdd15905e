"""Results as people read them. Most functions take what `--json` would print."""

import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

    from cope_abm.experiments.runs.compare import Comparison

Result = dict[str, Any]


def version(wanted: bool) -> None:
    if wanted:
        from importlib import metadata

        print(f"cope-abm {metadata.version('cope-abm')}")
        raise typer.Exit


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def as_json(result: Result) -> None:
    from cope_abm.output.folder import to_json

    print(to_json(result))


def csv(frame: "pd.DataFrame", file: Path | None = None) -> None:
    from cope_abm.files.tables import to_csv
    from cope_abm.files.text import write_atomically

    if file:
        write_atomically(file, to_csv(frame))
    else:
        sys.stdout.write(to_csv(frame))


def run(result: Result) -> None:
    rows = [
        *([key, cell(result[key])] for key in ("converged", "truthful")),
        *([f"{key} error", cell(result[f"{key}_error"])] for key in ("bid", "effort", "report")),
        ["requested work declined", cell(result["declined"])],
        *regret_rows(result),
        ["principal's payoff", cell(result["outcomes"]["principal_payoff"])],
        ["training", f"{result['steps']} steps, {result['train_seconds']:.1f} s"],
    ]
    table([], rows)
    if len(result["groups"]) > 1:
        keys = ["bid_error", "effort_error", "report_error", "participation", "agent_payoff"]
        rows = [[name, *(cell(row[key]) for key in keys)] for name, row in result["groups"].items()]
        table(["group", *keys], rows)
    print(f"\n{result['explanation']}")
    ties = result["truthful_play"].get("ties")  # a finished run may be of an older release
    if ties and ties not in result["explanation"]:
        print(ties)
    print()
    where(result["folder"])


def comparison(result: "Comparison") -> None:
    text = result.side_by_side()
    table(list(text.columns), text.to_numpy().tolist(), verbatim=True)
    print(f"\n{result.verdict}\n")
    where(str(result.folder))


def listing(result: Result) -> None:
    width = max(len(name) for entries in result.values() for name in entries)
    for heading, entries in result.items():
        print(heading)
        table([], [[f"  {name:{width}}", about] for name, about in entries.items()])
    print(
        "\n`cope-abm script NAME` runs a script. `cope-abm copy NAME` copies a file out as a start."
    )


def copied(result: Result) -> None:
    print(f"Copied the {result['kind']} to {result['file']}. Try it:\n  {result['command']}")
    for kind in result["other_kinds"]:
        print(f"The {kind} of the same name is copied with --kind {kind}.")


def cell(value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    return "n/a" if value is None else f"{value:.3g}" if isinstance(value, float) else str(value)


def table(header: Sequence[str], rows: Sequence[Sequence[str]], *, verbatim: bool = False) -> None:
    """Text is shown as it is, never read as markup. A pipe gets unbroken lines.

    A header is a key, shown with spaces for underscores, unless it is to stay `verbatim`.
    """
    style = box.SIMPLE_HEAD if header else None
    drawn = Table(box=style, show_header=bool(header), show_edge=False, pad_edge=False)
    for name in header:
        drawn.add_column(Text(name if verbatim else name.replace("_", " ")), overflow="fold")
    for row in rows:
        drawn.add_row(*map(Text, row))
    console = Console(width=None if sys.stdout.isatty() else 400)
    with console.capture() as text:
        console.print(drawn)
    print("\n".join(line.rstrip() for line in text.get().splitlines()))


def regret_rows(result: Result) -> list[list[str]]:
    from cope_abm.output.meanings import regret_text

    regret = result["regret"]
    if regret["mean"] is None:
        return []
    mean, worst = (regret_text(regret[key], regret[f"{key}_se"]) for key in ("mean", "max"))
    return [["mean regret", f"{mean}, tolerance {result['tolerance']:.2g}"], ["max regret", worst]]


def where(folder: str) -> None:
    """The output folder, with the ways to look at what it holds."""
    print(f"Folder: {folder}")
    if (report := Path(folder, "report.html")).is_file():
        print(f"Report: {report}")
    if any(Path(folder).rglob("events.out.tfevents.*")):
        print(f"Curves: tensorboard --logdir {shlex.quote(folder)}")
