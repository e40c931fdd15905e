"""Printing to the terminal. A result's words come from its own description."""

import shlex
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    from cope_abm.output.description import Block, Description

MOST_ROWS = 60  # of one table
PIPE_WIDTH = 400  # so that a pipe gets unbroken lines


def describe(description: "Description", gap: str = "\n\n") -> None:
    """The verdict and each block, with `gap` between paragraphs. Pictures are for the page."""
    paragraphs = (text for block in description.blocks for text in _paragraphs(block))
    print(description.verdict, *paragraphs, sep=gap)


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {warning}", file=sys.stderr)


def as_json(result: dict[str, Any]) -> None:
    from cope_abm.output.formats import to_json

    print(to_json(result))


def where(folder: Path, files: dict[str, str]) -> None:
    """The output folder, with the ways to look at what it holds and its further `files`."""
    print(f"\nFolder: {folder}")
    for label, name in {**files, "Report": "report.html"}.items():
        print(f"{label}: {folder / name}")
    if any(folder.rglob("events.out.tfevents.*")):
        print(f"Curves: tensorboard --logdir {shlex.quote(str(folder))}")


def columns(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """Aligned text. It is shown as it is, never read as markup."""
    style = box.SIMPLE_HEAD if header else None
    drawn = Table(box=style, show_header=bool(header), show_edge=False, pad_edge=False)
    for name in header:
        drawn.add_column(Text(name), overflow="fold")
    for row in rows:
        drawn.add_row(*map(Text, row))
    console = Console(width=None if sys.stdout.isatty() else PIPE_WIDTH)
    with console.capture() as text:
        console.print(drawn)
    return "\n".join(line.rstrip() for line in text.get().splitlines())


def _paragraphs(block: "Block") -> list[str]:
    from cope_abm.output import description
    from cope_abm.output.numerals import cell

    match block:
        case description.Prose():
            lines = [paragraph for paragraph in block.paragraphs if paragraph]
            if not block.title:
                return lines
            lines = [f"  {line}" for line in lines]
        case description.Numbers():
            rows = ([f"  {name}", cell(value), meaning] for name, value, meaning in block.rows)
            lines = [columns([], (row if block.always_explained else row[:2] for row in rows))]
        case description.Table():
            shown = block.frame.head(MOST_ROWS).itertuples(index=False, name=None)
            lines = [columns(list(map(str, block.frame)), ([*map(cell, row)] for row in shown))]
            if len(block.frame) > MOST_ROWS:
                lines.append(f"These are the first {MOST_ROWS} of {len(block.frame):,} rows.")
        case _:
            return []
    return ["\n".join([block.title, *lines] if block.title else lines)]
