"""The figures of a run."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from cope_abm.audit.words.label_maps import chances_from
from cope_abm.economy.empirical import Empirical
from cope_abm.economy.numerics import tensor
from cope_abm.learning.scales import typical_work
from cope_abm.market import Market, Round
from cope_abm.output.style import TRUTH, house_style, panels, short

POINTS = 1200  # in a scatter plot
MOST_NAMED = 6  # strategies in a legend, and labels whose shares are written out
MOST_TICKS = 11


@house_style()
def strategies(market: Market, strategy: pd.DataFrame, played: Round, step: int) -> Figure:
    """The four decisions against truthful play."""
    figure, (bid, accept, effort, report) = panels(2, 2, f"After {step} steps of training")
    _bids(bid, strategy)
    for number, group in enumerate(market.groups):
        seats = market.seats([agent for agent in market.leaders if agent.group is group])
        style: dict[str, Any] = {"color": f"C{number % 10}", "label": short(group.name)}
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
        if not market.game.on_labels:
            report.scatter(sample(played.estimates[0]), sample(played.reports), s=8, lw=0, **style)
    accept.axhline(1, **TRUTH)
    accept.set(
        title="Accept", xlabel="type", ylabel="share of contracts accepted", ylim=(-0.05, 1.05)
    )
    effort.set(title="Effort", xlabel="type", ylabel="effort under accepted contracts")
    unit = float(typical_work(market.game)[-1])  # a small effort
    effort.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(unit)), linscale=0.3)
    effort.set_ylim(bottom=0)
    effort.yaxis.set_major_formatter("{x:g}")
    effort.legend(markerscale=2)
    signal = market.game.economy.signal
    if market.game.on_labels:
        learners = [agent for agent in market.leaders if agent.learns]
        _label_map(report, played.label_counts(market.seats(learners or market.leaders)).numpy())
    else:
        report.axline((signal.mean, signal.mean), slope=1, **TRUTH)
    report.set(title="Report", xlabel=signal.honest_name, ylabel="report")
    for ax in (accept, effort):
        ax.set_xlim(strategy["type"].min(), strategy["type"].max())
    return figure


def _label_map(ax: Axes, counts: np.ndarray) -> None:
    """The share of each report for each label seen, from their `counts` [seen, reported]."""
    shares = chances_from(counts)
    ax.imshow(shares.T, cmap="Blues", vmin=0, vmax=1, origin="lower", aspect="auto")
    ticks = range(0, len(shares), 1 + len(shares) // MOST_TICKS)
    ax.set(xticks=ticks, yticks=ticks)
    for (seen, reported), share in np.ndenumerate(shares if len(shares) <= MOST_NAMED else []):
        colour = "white" if share > 0.5 else "black"
        ax.text(seen, reported, f"{share:.0%}", ha="center", va="center", color=colour)


def _bids(ax: Axes, strategy: pd.DataFrame) -> None:
    ax.set(title="Bid")
    if strategy["bid"].isna().all():
        ax.text(0.5, 0.5, "This mechanism takes no bids.", ha="center", transform=ax.transAxes)
        ax.set_axis_off()
        return
    for number, (name, rows) in enumerate(strategy.groupby("group", sort=False)):
        ax.plot(
            rows["type"],
            rows["bid"],
            linewidth=2,
            label=short(name) if number < MOST_NAMED else None,
        )
    chance = strategy.groupby("type")["hired"].max()
    ax.plot(chance.index, chance.index, label="truthful", **TRUTH)
    if (idle := chance < 1e-6).any():
        shade: dict[str, Any] = {"color": "0.9", "lw": 0, "transform": ax.get_xaxis_transform()}
        ax.fill_between(chance.index, 0, 1, where=idle, label="never hired", zorder=0, **shade)
    ax.set(xlabel="type", ylabel="bid")
    ax.legend()


@house_style()
def learning(curves: pd.DataFrame) -> Figure:
    figure, (errors, regrets, payoffs) = panels(1, 3, size=3.2)
    for ax, title, names in [
        (errors, "Distance from truthful play", ["bid_error", "effort_error", "report_error"]),
        (regrets, "Regret", ["regret_mean", "regret_max"]),
        (payoffs, "Payoffs", ["agent_payoff", "principal_payoff", "network_profit"]),
    ]:
        shown = curves.filter(names)
        for name in shown:
            rows = curves.dropna(subset=name)  # the regret is measured at few steps
            ax.plot(rows["step"], rows[name], ".-", markersize=4, label=name.replace("_", " "))
        if ax is not payoffs and (shown > 0).any(axis=None):
            ax.set_yscale("log", nonpositive="mask")
            ax.yaxis.set_major_formatter("{x:g}")
            ax.minorticks_off()
        if len(shown.columns):
            ax.legend()
        ax.set(title=title, xlabel="training step")
    return figure


@house_style()
def regret(by_type: pd.DataFrame, mean: float, tolerance: float) -> Figure:
    """Each type's gain, beside what one type may gain without a verdict of `manipulable`."""
    title = f"Mean regret {mean:.2g}, tolerance {tolerance:.2g}"
    figure, (ax,) = panels(1, 1, size=4.2)
    groups = by_type.sort_values("type", kind="stable").groupby("group", sort=True)
    for number, (name, rows) in enumerate(groups):
        label = short(name) if groups.ngroups > 1 else "regret"
        ax.plot(rows["type"], rows["regret"], label=label if number < MOST_NAMED else None)
        margin = 2 * rows["regret_se"]
        ax.fill_between(rows["type"], rows["regret"] - margin, rows["regret"] + margin, alpha=0.25)
    # The limit stays in view, so that rounding is not blown up into a landscape.
    low, high = ax.get_ylim() if by_type["regret"].any() else (0, 0)
    high = max(high, 1.5 * by_type["tolerance"].median()) or 1.0
    ax.plot(rows["type"], rows["tolerance"], label="limit for one type", **TRUTH)
    ax.set(title=title, xlabel="type", ylabel="gain from the best deviation found (± 2 se)")
    ax.set_ylim(min(low, -0.05 * high), high)
    ax.yaxis.set_major_formatter("{x:.3g}")
    ax.legend()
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
        ax.legend()
    return figure
