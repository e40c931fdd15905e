"""A smooth type law fitted to measured costs."""

from dataclasses import dataclass, field

import numpy as np
from scipy import stats
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from cope_abm.economy.laws import TypeLaw
from cope_abm.economy.numerics import through_numpy
from cope_abm.errors import require

FEWEST_ROWS = 10
FEWEST_VALUES = 4
GRID = 257
BINS = 40
FENCE = 10  # interquartile ranges beyond a quartile, past which a value is an outlier


@dataclass(frozen=True)
class Fit:
    """A density on an even grid over [low, high], and the histogram of the data behind it."""

    low: float
    high: float
    density: list[float]
    counts: list[int]
    bandwidth: float
    left_out: int
    notes: list[str] = field(default_factory=list)  # on how the table was read


class Empirical(TypeLaw):
    """A kernel density fitted to a column of a CSV or Excel file."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit.low, fit.high)
        require(len(fit.density) > 1 and min(fit.density) > 0, "the fit's density must be above 0")
        self.fit = fit
        self._density = PchipInterpolator(
            np.linspace(fit.low, fit.high, len(fit.density)), fit.density
        )
        self._mass = self._density.antiderivative()
        self._total = float(self._mass(fit.high))

    def warnings(self) -> list[str]:
        """Which of the measured costs the law does not stand on."""
        found = [f"In the measured costs, {note}" for note in self.fit.notes]
        if self.fit.left_out:
            found.append(
                f"The fitted type law leaves out {self.fit.left_out} of the measured costs, "
                f"which lie outside [{self.low:g}, {self.high:g}]; `low` and `high` change that."
            )
        return found

    def cdf(self, types: Tensor) -> Tensor:
        return through_numpy(self._mass, types.clamp(self.low, self.high)) / self._total

    def pdf(self, types: Tensor) -> Tensor:
        return through_numpy(self._density, types.clamp(self.low, self.high)) / self._total


def fit_density(values: np.ndarray, low: float | None = None, high: float | None = None) -> Fit:
    """A Gaussian kernel density with Silverman's bandwidth, reflected at the ends of the range.

    The range is that of the data without its far outliers, unless `low` or `high` sets it.
    """
    require(
        len(values) >= FEWEST_ROWS,
        f"{len(values)} rows are too few to fit a law: it takes {FEWEST_ROWS}. "
        "Name a law such as 'uniform' or 'normal' instead",
    )
    q1, q3 = np.percentile(values, [25, 75])
    reach = FENCE * (q3 - q1 or np.ptp(np.percentile(values, [2, 98])) or np.inf)
    usual = values[(values >= q1 - reach) & (values <= q3 + reach)]
    low = float(usual.min()) if low is None else low
    high = float(usual.max()) if high is None else high
    kept = values[(values >= low) & (values <= high)]
    distinct = np.unique(kept)
    require(
        len(distinct) >= FEWEST_VALUES and len(kept) >= FEWEST_ROWS,
        f"{len(kept)} rows with {len(distinct)} distinct values lie in [{low:g}, {high:g}]; "
        f"a smooth law takes {FEWEST_ROWS} rows and {FEWEST_VALUES} values. "
        "Name a law such as 'uniform' or 'normal' instead",
    )
    spread = min(kept.std(ddof=1), stats.iqr(kept) / 1.349 or np.inf)
    # Rounded data must not turn into a comb, nor the kernel slip between the grid's points.
    rounding = 0.6 * np.median(np.diff(distinct))
    bandwidth = max(0.9 * spread * len(kept) ** -0.2, rounding, 1.5 * (high - low) / GRID)

    counts, edges = np.histogram(kept, 4096, (low, high))
    centres, grid = (edges[1:] + edges[:-1]) / 2, np.linspace(low, high, GRID)
    images = np.stack([centres, 2 * low - centres, 2 * high - centres])
    density = stats.norm.pdf(grid[:, None, None], images, bandwidth).sum(1) @ counts
    density = density / len(kept) + 1e-6 / (high - low)  # gaps in the data keep a little mass
    return Fit(
        low=low,
        high=high,
        density=[float(f"{value:.8g}") for value in density],
        counts=np.histogram(kept, BINS, (low, high))[0].tolist(),
        bandwidth=float(bandwidth),
        left_out=len(values) - len(kept),
    )
