"""A description as HTML: report.html in a folder, or a result's view in a notebook.

The page holds its own pictures and styles, and has no scripts. The template escapes all text,
and shows no more of it than `privacy` allows.
"""

import base64
from dataclasses import replace
from functools import cache
from importlib.metadata import version
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from cope_abm.files.ours import write_ours
from cope_abm.files.text import read_text
from cope_abm.output.description import Block, Description, Picture
from cope_abm.output.formats import SCENARIO
from cope_abm.output.numerals import cell
from cope_abm.output.privacy import shareable_scenario, shareable_text
from cope_abm.output.style import render, save

REPORT = "report.html"
MOST_ROWS = 200  # of one table: more belong in a CSV file


class Described:
    """Mixed into a result that defines `_describe`: its view in a notebook, and its figures."""

    def _describe(self) -> Description:
        raise NotImplementedError

    @property
    def figures(self) -> dict[str, Figure]:
        """The result's figures by name, as new Matplotlib objects to change or save."""
        description = self._describe()
        blocks = [*description.blocks, *description.details]
        pictures = (block for block in blocks if isinstance(block, Picture))
        return {one.name: one.source() for one in pictures if callable(one.source)}

    def _repr_html_(self) -> str:
        return html(self._describe(), whole=False)


def write_page(description: Description, folder: Path) -> Path:
    """Write report.html, and each figure as NAME.png. The folder's scenario is the default."""
    saved = replace(
        description,
        scenario=description.scenario or _scenario_in(folder / SCENARIO),
        blocks=[_saved(block, folder) for block in description.blocks],
        details=[_saved(block, folder) for block in description.details],
    )
    write_ours(folder / REPORT, html(saved).encode("utf-8", "backslashreplace"))
    return folder / REPORT


def html(description: Description, *, whole: bool = True) -> str:
    """The whole document, or the part of it that a notebook shows."""
    blocks = [*description.blocks, *(description.details if whole else ())]
    release = version("cope-abm")
    return _template().render(page=description, blocks=blocks, whole=whole, version=release)


def _scenario_in(file: Path) -> str:
    return shareable_scenario(read_text(file)) if file.is_file() else ""


def _saved(block: Block, folder: Path) -> Block:
    if isinstance(block, Picture) and callable(block.source):
        save(block.source(), file := folder / f"{block.name}.png")
        return replace(block, source=file)
    return block


def _shown(value: object) -> object:
    """Every value passes through here on its way into the template."""
    return shareable_text(value) if type(value) is str else value


def _address(picture: Picture) -> str:
    source = picture.source
    content = render(source()) if callable(source) else source.read_bytes()
    return "data:image/png;base64," + base64.b64encode(content).decode()


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"cell": cell, "address": _address, "kind": lambda b: type(b).__name__}
    source = Path(__file__).with_name("page.html").read_text("utf-8")
    return environment.from_string(source, {"MOST_ROWS": MOST_ROWS})
