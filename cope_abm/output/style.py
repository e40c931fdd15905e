"""Drawing that neither depends on the user's Matplotlib settings nor changes them."""

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.font_manager import fontManager

from cope_abm.files.ours import write_ours
from cope_abm.output.privacy import shareable_text

DPI = 110
LONGEST_NAME = 32  # characters in a legend
TRUTH: dict[str, Any] = {"color": "black", "linestyle": "--", "linewidth": 1.0}
# Matplotlib's own font has no Chinese, Japanese or Korean. These do, where they are installed.
FALLBACK_FONTS = (
    *("Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "WenQuanYi Micro Hei"),
    *("Microsoft YaHei", "Malgun Gothic", "PingFang SC", "Hiragino Sans", "Arial Unicode MS"),
)
_drawing = threading.RLock()  # Matplotlib's settings are shared by all threads


@contextmanager
def house_style() -> Iterator[None]:
    """Our settings in place of the user's, which come back afterwards. Also a decorator."""
    with _drawing, matplotlib.rc_context(), warnings.catch_warnings():
        dict.update(matplotlib.rcParams, _settings())  # valid already, and checking is slow
        # A character that no font has is drawn as a box, and would warn once a character.
        warnings.filterwarnings("ignore", r"Glyph \d+ .*missing|Matplotlib currently does not")
        yield


@cache
def _settings() -> dict[Any, Any]:
    installed = {font.name for font in fontManager.ttflist}
    defaults = dict(dict.items(matplotlib.rcParamsDefault))
    del defaults["backend"]  # the user's choice, and no part of a figure's look
    return defaults | {
        "font.family": ["DejaVu Sans", *(name for name in FALLBACK_FONTS if name in installed)],
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.titley": 1.0,  # finding a title's place anew takes a fifth of the time to draw
        "legend.frameon": False,
    }


class StyledFigure(Figure):
    """A figure that keeps its look wherever it is drawn, and shows itself in a notebook."""

    def draw(self, renderer: Any) -> None:
        with house_style():  # ticks and their labels are made only now
            super().draw(renderer)

    def _repr_png_(self) -> bytes:
        return render(self)


@house_style()
def panels(
    rows: int, columns: int, title: str = "", size: float = 3.6
) -> tuple[Figure, list[Axes]]:
    """A figure with its axes, each `size` inches high. Draw on them within `house_style`."""
    inches = 1.2 * size * columns, size * rows
    figure = StyledFigure(figsize=inches, dpi=DPI, layout="constrained")
    if title:
        figure.suptitle(plain(title))
    return figure, list(figure.subplots(rows, columns, squeeze=False).flat)


def plain(text: object) -> str:
    """Users' text as a label that Matplotlib will neither typeset nor hide."""
    text = shareable_text(str(text)).replace("$", r"\$")
    return " " + text if text.startswith("_") else text


def short(name: object) -> str:
    """A name for a legend, where a long one would cover the data. Its two ends are kept."""
    text, half = shareable_text(str(name)), LONGEST_NAME // 2
    return plain(text if len(text) <= LONGEST_NAME else f"{text[:half]}…{text[-half:]}")


@house_style()
def render(figure: Figure, kind: str = "png") -> bytes:
    """The figure as the content of a PNG or PDF file."""
    figure.savefig(buffer := io.BytesIO(), format=kind, dpi=max(DPI, figure.dpi))
    return buffer.getvalue()


def save(figure: Figure, path: Path) -> bytes:
    """Write the figure in the format that the suffix names, and return the file's content."""
    content = render(figure, path.suffix[1:])
    write_ours(path, content)
    return content
