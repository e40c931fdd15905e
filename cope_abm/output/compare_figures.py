"""Several runs in one figure, from the tables in their folders."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from cope_abm.output.style import TRUTH, house_style, panels, plain, short

BINS = 20  # of types
FEWEST_CONTRACTS = 5  # in a bin that gets a point
COLOURS = ("C0", "C3", "C2", "C1", "C4", "C5", "C6", "C8", "C9", "C7")
MARKERS = "os^Dv"


@dataclass(frozen=True)
class Drawn:
    """What the figures need of one run."""

    name: str
    mechanism: str
    strategy: pd.DataFrame
    curves: pd.DataFrame
    by_type: pd.DataFrame  # from `conduct_by_type`


def conduct_by_type(markets: pd.DataFrame) -> pd.DataFrame:
    """For each band of types that gets contracts: the share accepted, and Σq/ΣQ over those."""
    offered = markets[(markets["requested_effort"] > 0) | (markets["accepted"] == 1)]
    edges = np.linspace(markets["type"].min(), markets["type"].max(), BINS + 1)
    agreed = offered["requested_effort"] * offered["accepted"]
    bands = offered.assign(agreed=agreed).groupby(np.digitize(offered["type"], edges[1:-1]))
    table = pd.DataFrame(
        {
            "type": bands["type"].mean(),
            "highest": bands["type"].max(),
            "accepted": bands["accepted"].mean(),
            "effort": bands["effort"].sum() / bands["agreed"].sum(),
        }
    )
    return table[bands.size() >= FEWEST_CONTRACTS]


@house_style()
def play(runs: Sequence[Drawn]) -> Figure:
    """Bids, acceptance and effort against the type, a line a run."""
    figure, (bid, accept, effort) = panels(1, 3, size=3.0)
    for number, (run, style) in enumerate(zip(runs, _styles(runs), strict=True)):
        turn = number, len(runs)
        hired = run.strategy[run.strategy["type"] <= run.by_type["highest"].max()]
        for _, rows in hired.groupby("group"):
            bid.plot(rows["type"], rows["bid"], markevery=_in_turn(len(rows), *turn, 10), **style)
        style |= {"markevery": _in_turn(len(run.by_type), *turn, 1)}
        accept.plot(run.by_type["type"], run.by_type["accepted"], **style)
        effort.plot(run.by_type["type"], run.by_type["effort"], **style)
    bidding = [run for run in runs if run.strategy["bid"].notna().any()]
    if bidding:
        ends = pd.concat(run.strategy["type"] for run in bidding).agg(["min", "max"])
        bid.plot(ends, ends, **TRUTH)
    if silent := sorted({run.mechanism for run in runs} - {run.mechanism for run in bidding}):
        bid.text(
            0.04,
            0.96,
            plain("No bids under:\n" + "\n".join(silent)),
            va="top",
            transform=bid.transAxes,
        )
    bid.set(title="Do they bid their cost?", ylabel="bid")
    accept.axhline(1, **TRUTH)
    accept.set(title="Do they accept?", ylabel="share of contracts accepted", ylim=(-0.05, 1.05))
    effort.axhline(1, **TRUTH)
    effort.set(title="Do they work as asked?", ylabel="effort ÷ requested effort")
    _ratio_scale(effort)
    for ax in (bid, accept, effort):
        ax.set_xlabel("type (private cost of effort)")
    _legend(figure, runs, [Line2D([], [], label="truthful play", **TRUTH)])
    return figure


@house_style()
def learning(runs: Sequence[Drawn]) -> Figure:
    """The curves of training, a line a run."""
    figure, axes = panels(1, 3, size=3.0)
    titles = {
        "effort_error": "Effort error",
        "regret_mean": "Mean regret",
        "principal_payoff": "The principal's payoff",
    }
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        for run, style in zip(runs, _styles(runs), strict=True):
            if column in run.curves:
                rows = run.curves.dropna(subset=column)
                ax.plot(rows["step"], rows[column], **style)
        if column != "principal_payoff" and ax.dataLim.ymax > 0:
            ax.set_yscale("log", nonpositive="mask")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        ax.set(title=title, xlabel="training step")
    _legend(figure, runs, [])
    return figure


def _styles(runs: Sequence[Drawn]) -> Iterator[dict[str, Any]]:
    """A colour a mechanism and a marker a run of it; a colour a run if all share one mechanism."""
    mechanisms = [run.mechanism for run in runs]
    families = mechanisms if len(set(mechanisms)) > 1 else [run.name for run in runs]
    colours = dict(zip(dict.fromkeys(families), cycle(COLOURS)))
    for number, family in enumerate(families):
        rank = families[:number].count(family)
        yield {
            "color": colours[family],
            "marker": MARKERS[rank % len(MARKERS)],
            "markersize": 7 if rank else 4,
            "markerfacecolor": "none" if rank else colours[family],
            "linewidth": 1.2,
        }


def _in_turn(points: int, number: int, runs: int, spacing: int) -> tuple[int, int]:
    """Where a run's markers go. Runs take turns, so that lines that coincide all stay visible."""
    turns = min(runs, 4)
    return min(number % turns * spacing, max(points - 1, 0)), turns * spacing


def _ratio_scale(ax: Axes) -> None:
    """From 0, so that rounding is not blown up, and logarithmic above 1 where that is needed."""
    highest = max(ax.dataLim.ymax, 1.0)
    if highest > 4:
        ax.set_yscale("symlog", linthresh=1, linscale=0.5)
        ax.yaxis.set_major_formatter("{x:g}")
    ax.set_ylim(-0.05, 1.3 * highest)


def _legend(figure: Figure, runs: Sequence[Drawn], more: list[Line2D]) -> None:
    styles = zip(runs, _styles(runs), strict=True)
    lines = [*(Line2D([], [], label=short(run.name), **style) for run, style in styles), *more]
    columns = max(
        1, min(len(lines), 170 // (8 + max(len(str(line.get_label())) for line in lines)))
    )
    figure.legend(handles=lines, loc="outside lower center", ncols=columns, fontsize=9)
    figure.set_figheight(figure.get_figheight() + 0.25 * -(-len(lines) // columns))
