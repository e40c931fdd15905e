"""The figure of a calibration."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import stats

from cope_abm.output.style import TRUTH, house_style, panels

POINTS = 3000  # at most, in a scatter plot


@house_style()
def cross_validation(checked: pd.DataFrame, level: float) -> Figure:
    """Held-out predictions against the truth, the intervals' coverage, and the errors' tails."""
    figure, (fit, cover, tails) = panels(1, 3, size=3.5)
    shown = checked.iloc[:: -(-len(checked) // POINTS)]
    inside = shown["truth"].between(shown["low"], shown["high"])
    for rows, colour, word in [(shown[inside], "C0", "inside"), (shown[~inside], "C3", "outside")]:
        label = f"{word} the {100 * level:g}% interval"
        fit.scatter(rows["prediction"], rows["truth"], s=12, lw=0, color=colour, label=label)
    ends = [shown["prediction"].min(), shown["prediction"].max()]
    fit.plot(ends, ends, **TRUTH)
    fit.set(title="Questions left out of the fit", xlabel="prediction", ylabel="truth")
    fit.legend(fontsize="small")

    checked = checked.dropna(subset="error")  # a truth may have no logarithm
    errors, levels = checked["error"], np.linspace(0, 0.995, 100)
    for sd, colour, label in [("sd", "C0", "as fitted"), ("own_sd", "C1", "without shared error")]:
        sizes = np.sort((errors / checked[sd]).abs())
        held = np.searchsorted(sizes, stats.norm.ppf((1 + levels) / 2)) / len(sizes)
        cover.plot(100 * levels, 100 * held, color=colour, label=label)
    cover.plot([0, 100], [0, 100], **TRUTH)
    cover.set(title="Does the interval hold?", xlabel="stated chance (%)", ylabel="truths held (%)")
    cover.legend(fontsize="small", loc="upper left")

    expected, found = stats.probplot(errors / checked["sd"], fit=False)
    tails.scatter(expected, found, s=12, lw=0)
    tails.plot(expected[[0, -1]], expected[[0, -1]], **TRUTH)
    tails.set(
        title="Are the errors bell-shaped?",
        xlabel="quantile of a bell curve",
        ylabel="error, in standard deviations",
    )
    return figure
