"""The figure of a tuning."""

from collections.abc import Mapping

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cope_abm.output.style import TRUTH, house_style, panels, plain

DEPTH = 5  # how far the scale reaches below the winner, in distances to the lower quartile


@house_style()
def payoff_by_key(
    table: pd.DataFrame, best: Mapping[str, float], logarithmic: Mapping[str, bool], opt_out: float
) -> Figure:
    """Every candidate's payoff against each free key. Ruinous ones lie on the lower edge."""
    table = table[table["error"].isna()]
    payoff = table["principal_payoff"]
    winner = (table[list(best)] == pd.Series(best)).all(axis=1)
    top = float(payoff[winner].iloc[0])
    floor = top - DEPTH * max(top - payoff.quantile(0.25), 0.05 * abs(top))
    over = ~table["within_budget"] if "within_budget" in table else payoff.isna()
    shown = payoff >= floor
    kinds = [
        ("computed play", shown & ~over & table["play"].eq("computed"), "C0o"),
        ("learned play", shown & ~over & table["play"].eq("learned"), "C1o"),
        ("over the budget", shown & over, "C7x"),
        ("not converged", shown & table["converged"].eq(False), "k+"),
        ("unstable", shown & table["stable"].eq(False), "C3x"),
        ("below the scale", ~shown, "C7v"),
    ]
    columns = min(3, len(best))
    figure, axes = panels(-(-len(best) // columns), columns, size=4.6 if columns == 1 else 3.8)
    for ax, key in zip(axes, best, strict=False):
        for name, rows, style in kinds:
            if rows.any():
                ax.plot(table[key][rows], payoff[rows].clip(lower=floor), style, ms=5, label=name)
        ax.plot(best[key], top, "C3*", markersize=14, label="the best")
        if opt_out >= floor:
            ax.axhline(opt_out, label="hiring nobody", **TRUTH)
        if logarithmic[key]:
            ax.set_xscale("log")
        elif isinstance(best[key], int):
            ax.xaxis.set_major_locator(MaxNLocator(integer=True))
        ax.set(xlabel=plain(key), ylabel="the principal's payoff")
    for ax in axes[len(best) :]:
        ax.set_axis_off()
    legend = axes[0].get_legend_handles_labels()
    figure.legend(*legend, loc="outside lower center", ncols=3 * columns, fontsize=9)
    return figure
