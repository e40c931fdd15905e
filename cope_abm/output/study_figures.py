"""The figures of evaluations, stress tests, sweeps and trends."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import TwoSlopeNorm
from matplotlib.figure import Figure
from scipy import stats

from cope_abm.output.meanings import OUTCOMES
from cope_abm.output.style import TRUTH, house_style, panels, plain

COLOURS = {"gains": "C3", "loses": "C0", "no-gain-found": "0.6", "inconclusive": "C1"}


@house_style()
def outcomes(table: pd.DataFrame, opt_out_payoff: float) -> Figure:
    """What the market gains over opting out, from the table of an `Evaluation`."""
    figure, (ax,) = panels(1, 1)
    figure.set_size_inches(7, 2.2)
    keys = [key for key in table.index[::-1] if key.endswith(("principal_payoff", "profit"))]
    gains, margins = table["mean"][keys] - opt_out_payoff, 2 * table["se"][keys]
    bars = ax.barh([OUTCOMES[key][0] for key in keys], gains, xerr=margins)
    ax.bar_label(bars, fmt="{:.3g}", padding=3)
    ax.axvline(0, color="black", linewidth=0.8)
    ax.margins(x=0.2)
    ax.set(xlabel="gain over opting out (± 2 se)")
    return figure


@house_style()
def ranking(table: pd.DataFrame) -> Figure:
    figure, (gain, loss) = panels(1, 2, size=4.0)
    table = table[::-1]
    names = [plain(n) + (" *" if pd.notna(o) else "") for n, o in table["outside_promise"].items()]
    for ax, column, title in [
        (gain, "gain", "Gain over truthful play"),
        (loss, "principal_loss", "The principal's loss"),
    ]:
        colours = table["verdict"].map(COLOURS) if ax is gain else "0.45"
        bars = ax.barh(names, table[column], xerr=2 * table[f"{column}_se"], color=colours)
        ax.bar_label(bars, [f"{value:.2g}" for value in table[column]], padding=3, fontsize=8)
        # One ruinous rule must not flatten every other bar.
        sizes = table[column].abs()
        ax.locator_params(axis="x", nbins=5)
        if sizes.max() > 30 * sizes.median() > 0:
            ax.set_xscale("symlog", linthresh=10 ** np.ceil(np.log10(sizes.median())))
        ax.axvline(0, color="black", linewidth=0.8)
        ax.use_sticky_edges = False
        ax.margins(x=0.25)
        ax.set(title=title)
    gain.set_xlabel("± 2 se; * lies outside the paper's promise")
    loss.set_yticks([])
    return figure


@house_style()
def gain_map(gains: pd.DataFrame, takes_bids: bool) -> Figure:
    figure, (ax,) = panels(1, 1, size=4.6)
    if not takes_bids:  # every bid gains the same
        ax.plot(gains.groupby("type")["gain"].mean())
        ax.axhline(0, **TRUTH)
        ax.set(title="Gain from the best response", xlabel="type", ylabel="gain over truthful play")
        return figure
    grid = gains.pivot(index="bid", columns="type", values="gain")
    above, below = max(grid.max(axis=None), 0.0), max(-grid.min(axis=None), 0.0)
    floor = 0.02 * max(above, below) or 1.0  # rounding must not show as a gain
    norm = TwoSlopeNorm(0, -max(below, floor), max(above, floor))
    mesh = ax.pcolormesh(grid.columns, grid.index, grid, cmap="RdBu_r", norm=norm)
    ticks = norm.inverse(np.linspace(0, 1, 5))  # gains and losses have a scale each
    figure.colorbar(mesh, label="gain over truthful play", ticks=ticks, format="{x:.2g}")
    ax.plot(grid.columns, grid.columns, label="truthful bid", **TRUTH)
    ax.legend(loc="upper center")
    ax.set(title="Gain from each bid, and the best play after it", xlabel="type", ylabel="bid")
    return figure


@house_style()
def sweep(table: pd.DataFrame, keys: Sequence[str], metrics: Sequence[str]) -> Figure:
    """Each metric against the first key, a line for each setting of the others."""
    metrics = [name for name in metrics if name in table and table[name].notna().any()]
    columns = min(3, len(metrics))
    title = "Mean and 95% confidence band over seeds"
    figure, axes = panels(-(-len(metrics) // columns), columns, title, size=3.3)
    along = keys[0] if keys else "scenario"
    table = table if keys else table.assign(scenario="")
    numeric = pd.api.types.is_numeric_dtype(table[along]) and table[along].dtype != bool
    lines = table.groupby(list(keys[1:]), sort=False) if keys[1:] else [((), table)]
    for setting, rows in lines:
        label = ", ".join(f"{key}={value}" for key, value in zip(keys[1:], setting, strict=True))
        for ax, metric in zip(axes, metrics, strict=False):
            cells = rows[metric].astype(float).groupby(rows[along], sort=numeric)
            mean, band = cells.mean(), cells.sem() * stats.t.ppf(0.975, cells.count() - 1)
            x = mean.index if numeric else [plain(value) for value in mean.index]
            drawn = ax.errorbar(x, mean, band, fmt="o-", markersize=4, label=plain(label))
            ax.fill_between(
                x, mean - band, mean + band, alpha=0.2, color=drawn[0].get_color(), lw=0
            )
            ax.set(title=metric.replace("_", " "), xlabel=plain(along))
    for ax in axes[len(metrics) :]:
        ax.set_axis_off()
    if keys[1:]:
        axes[0].legend(fontsize=8)
    return figure


@house_style()
def trend(axis: str, table: pd.DataFrame, strategies: Mapping[float, pd.DataFrame]) -> Figure:
    """Learned bids at each level, the other decisions, and the principal's payoff."""
    figure, (bids, play, payoff) = panels(1, 3)
    shades = colormaps["viridis"](np.linspace(0, 0.9, len(strategies)))
    for shade, (level, strategy) in zip(shades, strategies.items(), strict=True):
        for number, (_, rows) in enumerate(strategy.groupby("group", sort=False)):
            bids.plot(
                rows["type"], rows["bid"], color=shade, label=None if number else f"{level:g}"
            )
    ends = strategy["type"].agg(["min", "max"])
    bids.plot(ends, ends, **TRUTH)
    bids.set(title="Learned bids", xlabel="type", ylabel="bid")
    bids.legend(fontsize=8, title="level", title_fontsize=8)
    for name in ("participation", "bid_error", "effort_error", "report_error"):
        play.plot(table["level"], table[name].astype(float), "o-", label=name.replace("_", " "))
    play.set(title="Learned play", xlabel=plain(axis))
    play.legend()
    payoff.errorbar(
        table["level"], table["principal_payoff"], 2 * table["principal_payoff_se"], fmt="o-"
    )
    if len(loose := table[~table["converged"].eq(True)]):
        payoff.plot(loose["level"], loose["principal_payoff"], "rx", ms=12, label="not converged")
        payoff.legend()
    payoff.set(title="The principal's payoff (± 2 se)", xlabel=plain(axis))
    return figure
