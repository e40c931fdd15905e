"""How a result describes itself, once, for the terminal, for report.html and for a notebook."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

Row = tuple[str, Any, str]


@dataclass(frozen=True)
class Prose:
    """A few paragraphs. Empty ones are left out."""

    title: str
    paragraphs: Sequence[str | None]


@dataclass(frozen=True)
class Numbers:
    """Rows of a name, a value and a sentence on what the value means."""

    title: str
    rows: Sequence[Row]
    note: str = ""
    always_explained: bool = False
    """Whether the terminal shows those sentences too."""


@dataclass(frozen=True)
class Table:
    """A DataFrame without its index. `note` says how to read it."""

    title: str
    frame: pd.DataFrame
    note: str = ""


@dataclass(frozen=True)
class Picture:
    """A function that draws a figure, or the path of a PNG file. `name` is the stem of its file."""

    name: str
    source: Callable[[], Figure] | Path
    caption: str = ""


Block = Prose | Numbers | Table | Picture


@dataclass(frozen=True)
class Description:
    """The terminal shows the `verdict` and the values in the `blocks`.

    A notebook adds their pictures, meanings and notes. The page in a folder has all of it.
    """

    title: str
    verdict: str
    """The finding in one sentence."""
    blocks: Sequence[Block] = ()
    details: Sequence[Block] = ()
    """What follows the blocks on the page."""
    warnings: Sequence[str] = ()
    scenario: str = ""
    """As TOML."""
    command: str = ""
    """What repeats the work."""
