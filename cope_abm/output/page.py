"""A result as one web page: report.html in its folder, or its view in a notebook.

The page holds its own pictures and styles, and has no scripts. The template escapes all text.
"""

import base64
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache
from importlib.metadata import version
from numbers import Integral, Real
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd
from matplotlib.figure import Figure

from cope_abm.files.text import write_atomically
from cope_abm.output.folder import SCENARIO
from cope_abm.output.style import render, save

REPORT = "report.html"
MOST_ROWS = 200  # of one table: more belong in a CSV file

Row = tuple[str, Any, str]


@dataclass(frozen=True)
class Prose:
    """A few paragraphs."""

    title: str
    paragraphs: Sequence[str]


@dataclass(frozen=True)
class Numbers:
    """Rows of a name, a value and a sentence on what the value means."""

    title: str
    rows: Sequence[Row]
    note: str = ""


@dataclass(frozen=True)
class Table:
    """A DataFrame without its index. `note` says how to read it."""

    title: str
    frame: pd.DataFrame
    note: str = ""


@dataclass(frozen=True)
class Picture:
    """A figure, or the path of a PNG file that exists. `name` is the stem of its file."""

    name: str
    source: Figure | Path
    caption: str = ""

    @property
    def address(self) -> str:
        content = self.source.read_bytes() if isinstance(self.source, Path) else render(self.source)
        return "data:image/png;base64," + base64.b64encode(content).decode()


Block = Prose | Numbers | Table | Picture


@dataclass(frozen=True)
class Page:
    """`verdict` is one sentence, `scenario` is TOML, and `command` repeats the work."""

    title: str
    verdict: str
    blocks: Sequence[Block] = ()
    warnings: Sequence[str] = ()
    scenario: str = ""
    command: str = ""

    def write(self, folder: Path) -> Path:
        """Write report.html, and each figure as NAME.png. The folder's scenario is the default."""
        stored = folder / SCENARIO
        scenario = self.scenario or (stored.read_text("utf-8") if stored.is_file() else "")
        page = replace(self, scenario=scenario, blocks=[_saved(b, folder) for b in self.blocks])
        write_atomically(folder / REPORT, page.html().encode("utf-8", "backslashreplace"))
        return folder / REPORT

    def html(self, *, whole: bool = True) -> str:
        """The whole document, or the part of it that a notebook shows."""
        return _template().render(page=self, whole=whole, version=version("cope-abm"))


class Shown:
    """Mixed into a result that defines `_page`: its view in a notebook, and its figures."""

    def _page(self) -> Page:
        raise NotImplementedError

    @property
    def figures(self) -> dict[str, Figure]:
        """The result's figures by name, as new Matplotlib objects to change or save."""
        pictures = (block for block in self._page().blocks if isinstance(block, Picture))
        return {one.name: one.source for one in pictures if isinstance(one.source, Figure)}

    def _repr_html_(self) -> str:
        return self._page().html(whole=False)


def cell(value: Any) -> str:
    """A value as a reader wants it: yes or no, n/a for what is missing, four digits."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "n/a"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value) + 0.0  # no negative zero
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:.4g}"
    return str(value)


def with_error(value: float | None, error: float | None) -> str:
    """A measurement and its standard error, with no more digits than that error supports."""
    if value is None or not (error and value and math.isfinite(value + error)):
        return cell(value)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    if 0 < (decimals := -math.floor(math.log10(float(f"{error:.1g}")))) <= 5 and digits >= 2:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    rounded, margin = float(f"{value:.{min(max(digits, 2), 6)}g}"), float(f"{error:.1g}")
    return f"{rounded:g} ± {margin:g}"


def _saved(block: Block, folder: Path) -> Block:
    if isinstance(block, Picture) and isinstance(block.source, Figure):
        save(block.source, file := folder / f"{block.name}.png")
        return replace(block, source=file)
    return block


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"cell": cell, "kind": lambda block: type(block).__name__}
    source = Path(__file__).with_name("page.html").read_text("utf-8")
    return environment.from_string(source, {"MOST_ROWS": MOST_ROWS})
