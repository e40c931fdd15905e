"""From a SciPy distribution object to the keys of a type law.

Keys are plain numbers, so the law can be stored in a run folder and sent to a sweep's workers.
"""

from typing import Any

import numpy as np
from scipy import integrate, special, stats

from cope_abm.economy.laws import cut_range
from cope_abm.errors import InputError, require

POINTS = 512  # in the table of a law that has no name in SciPy
NEAREST = 1e-7  # how close the table comes to the ends, as a share of the range
NOISE = 1e-6  # a fall of the cdf below this is a numerical error


def law_keys(law: Any, table: dict[str, Any]) -> dict[str, Any]:
    """The `types` table for a distribution, frozen or not, cut to the `table`'s low and high."""
    extra = ", ".join(sorted(table.keys() - {"name", "distribution", "low", "high"}))
    require(not extra, f"a distribution object takes only low and high beside it, not {extra}")
    try:
        return _keys(law, table.get("low"), table.get("high"))
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the distribution raised {type(error).__name__}: {error}. "
            "If it has parameters, call it with them first"
        ) from error


def _keys(law: Any, low: float | None, high: float | None) -> dict[str, Any]:
    atoms = hasattr(law, "pmf") and (not hasattr(law, "pdf") or law.pdf(law.median()) == np.inf)
    require(not atoms, "the distribution must be continuous; 'histogram' takes bins of types")
    family: Any = getattr(law, "dist", law)
    start, end = map(float, law.support())
    name = getattr(family, "name", None) or ""
    # A user's own distribution may bear the name of one of SciPy's.
    namesake: Any = getattr(stats, name, None)
    if type(namesake) is type(family):
        shapes = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
        given = dict(zip(shapes, getattr(law, "args", ()), strict=False))
        given |= getattr(law, "kwds", {}) | {"low": low, "high": high}
        numbers = {key: float(value) for key, value in given.items() if value is not None}
        return {"name": "scipy", "distribution": name, **numbers}
    low, high = cut_range(start, end, low, high)
    if isinstance(family, stats.rv_histogram):
        edges = np.interp(family._hbins, family.support(), (start, end))
        edges = np.unique([low, *edges[(low < edges) & (edges < high)], high])
        weights = np.diff(law.cdf(edges)).clip(0)
        return {"name": "histogram", "edges": edges.tolist(), "weights": weights.tolist()}
    types, levels = _table(law, low, high)
    return {"name": "tabulated", "types": types.tolist(), "levels": levels.tolist()}


def _table(law: Any, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """Types and F at them. A third of them lie evenly, a third by mass and a third at the ends."""

    def levels(places: np.ndarray) -> np.ndarray:
        cdf = _cdf(law, low + (high - low) * np.array([0, *places, 1]))
        require(cdf[-1] > cdf[0], f"the distribution has no mass in [{low:g}, {high:g}]")
        found = (cdf - cdf[0]) / (cdf[-1] - cdf[0])
        require((np.diff(found) > -NOISE).all(), "the distribution's cdf must not fall or be NaN")
        return np.maximum.accumulate(found).clip(max=1)

    reach = -special.logit(NEAREST)
    fine = np.linspace(-reach, reach, 1 << 16)  # log-odds of the place in the range
    evenness = special.expit(fine) + fine / (2 * reach)
    for _ in range(2):  # the first pass finds the mass
        odds = np.interp(np.linspace(evenness[0], evenness[-1], POINTS), evenness, fine)
        found = levels(special.expit(odds))
        evenness = evenness + np.interp(fine, odds, found[1:-1])
    return np.array([low, *(low + (high - low) * special.expit(odds)), high]), found


def _cdf(law: Any, types: np.ndarray) -> np.ndarray:
    """F at rising `types`, up to a constant."""
    if getattr(type(getattr(law, "dist", law)), "_cdf", None) is not stats.rv_continuous._cdf:
        return law.cdf(types)
    # Given only a density, SciPy integrates up to each type anew, and can miss a jump in it.
    pieces = integrate.tanhsinh(law.pdf, types[:-1], types[1:], maxlevel=3).integral
    return np.cumsum([0, *pieces])
