"""The figures of a run."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.image import imsave
from torch import Tensor

from cope_abm.audit.result import AuditResult
from cope_abm.economy.empirical import Empirical
from cope_abm.economy.numerics import tensor
from cope_abm.files.text import write_atomically
from cope_abm.market import Market, Round
from cope_abm.output.style import TRUTH, house_style, panels, plain

POINTS = 1200  # in a scatter plot


@house_style()
def pixels(figure: Figure) -> np.ndarray:
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return np.array(canvas.buffer_rgba())[..., :3]


@house_style()
def save(figure: Figure, path: Path) -> np.ndarray:
    """Write a PNG, and return its pixels for TensorBoard."""
    image, buffer = pixels(figure), io.BytesIO()
    imsave(buffer, image, format="png")
    write_atomically(path, buffer.getvalue())
    return image


@house_style()
def strategies(market: Market, strategy: pd.DataFrame, played: Round, title: str) -> Figure:
    """The four decisions against truthful play."""
    figure, (bid, accept, effort, report) = panels(2, 2, title)
    figure.set_layout_engine(None)  # drawn often, and a computed layout doubles the time
    figure.subplots_adjust(0.09, 0.07, 0.98, 0.91, wspace=0.25, hspace=0.3)
    _bids(bid, strategy)
    for number, group in enumerate(market.groups):
        seats = market.seats([agent for agent in market.leaders if agent.group is group])
        style: dict[str, Any] = {"color": f"C{number % 10}", "label": plain(group.name)}
        offered, accepted = played.contracts.hired & seats, played.accepted & seats

        def sample(values: Tensor, rows: Tensor = accepted) -> np.ndarray:
            return values[rows][:POINTS].numpy()

        edges = np.linspace(group.types.low, group.types.high, 41)
        took, got = (np.histogram(played.types[x].numpy(), edges)[0] for x in (accepted, offered))
        share = np.divide(took, got, out=np.full(40, np.nan), where=got > 0)
        accept.plot((edges[1:] + edges[:-1]) / 2, share, ".-", **style)
        asked = sample(played.types), sample(played.contracts.effort)
        effort.scatter(*asked, s=14, color="0.75", lw=0, label=None if number else "requested")
        effort.scatter(sample(played.types), sample(played.efforts), s=3, lw=0, **style)
        report.scatter(sample(played.estimates), sample(played.reports), s=8, lw=0, **style)
    accept.axhline(1, **TRUTH)
    accept.set(
        title="Accept", xlabel="type", ylabel="share of contracts accepted", ylim=(-0.05, 1.05)
    )
    effort.set(title="Effort", xlabel="type", ylabel="effort under accepted contracts")
    unit = market.game.units.small_effort
    effort.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(unit)), linscale=0.3)
    effort.set_ylim(bottom=0)
    effort.yaxis.set_major_formatter("{x:g}")
    effort.legend(frameon=False, markerscale=2)
    mean = market.game.economy.signal.mean
    report.axline((mean, mean), slope=1, **TRUTH)
    report.set(title="Report", xlabel="Bayes estimate", ylabel="report")
    for ax in (accept, effort):
        ax.set_xlim(strategy["type"].min(), strategy["type"].max())
    return figure


def _bids(ax: Axes, strategy: pd.DataFrame) -> None:
    ax.set(title="Bid")
    if strategy["bid"].isna().all():
        ax.text(0.5, 0.5, "This mechanism takes no bids.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    for number, (name, rows) in enumerate(strategy.groupby("group", sort=False)):
        ax.plot(rows["type"], rows["bid"], linewidth=2, label=plain(name) if number < 6 else None)
    chance = strategy.groupby("type")["hired"].max()
    ax.plot(chance.index, chance.index, label="truthful", **TRUTH)
    if (idle := chance < 1e-6).any():
        shade: dict[str, Any] = {"color": "0.9", "lw": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(chance.index, 0, 1, where=idle, label="never hired", zorder=0, **shade)
    ax.set(xlabel="type", ylabel="bid")
    ax.legend(frameon=False)


@house_style()
def learning(curves: pd.DataFrame) -> Figure:
    figure, (errors, regrets, payoffs) = panels(1, 3, size=3.2)
    for ax, title, names in [
        (errors, "Distance from truthful play", ["bid_error", "effort_error", "report_error"]),
        (regrets, "Regret (quick audit)", ["regret_mean", "regret_max"]),
        (payoffs, "Payoffs", ["agent_payoff", "principal_payoff", "network_profit"]),
    ]:
        shown = curves.filter(names)
        for name in shown:
            ax.plot(curves["step"], shown[name], ".-", markersize=3, label=name.replace("_", " "))
        if ax is not payoffs and (shown > 0).any(axis=None):
            ax.set_yscale("log", nonpositive="mask")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        if len(shown.columns):
            ax.legend(frameon=False)
        ax.set(title=title, xlabel="training step")
    return figure


@house_style()
def regret(result: AuditResult) -> Figure:
    figure, (ax,) = panels(1, 1, size=4.2)
    for number, (name, rows) in enumerate(result.by_type.groupby("group", sort=False)):
        ax.plot(rows["type"], rows["regret"], label=plain(name) if number < 6 else None)
        margin = 2 * rows["regret_se"]
        ax.fill_between(rows["type"], rows["regret"] - margin, rows["regret"] + margin, alpha=0.25)
    ax.set(xlabel="type", ylabel="gain from the best deviation found (± 2 se)")
    ax.set_title(f"Mean regret {result.regret.mean:.2g}, tolerance {result.tolerance:.2g}")
    ax.legend(frameon=False)
    return figure


@house_style()
def fitted_laws(laws: Sequence[Empirical]) -> Figure:
    figure, axes = panels(1, len(laws), size=4.2)
    for ax, law in zip(axes, laws, strict=True):
        counts = np.array(law.fit.counts)
        edges, grid = (np.linspace(law.low, law.high, n) for n in (len(counts) + 1, 400))
        heights = counts / counts.sum() / np.diff(edges)
        ax.stairs(heights, edges, fill=True, color="0.8", label=f"{counts.sum()} measured costs")
        ax.plot(grid, law.pdf(tensor(grid)), label=f"fit, bandwidth {law.fit.bandwidth:.2g}")
        ax.set(title="The fitted type law", xlabel="type", ylabel="density")
        ax.legend(frameon=False)
    return figure
