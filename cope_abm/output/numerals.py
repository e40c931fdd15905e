"""Values as people read them."""

import math
from numbers import Integral, Real
from typing import Any

import pandas as pd

ROUNDING = 1e-12  # of a value: a smaller standard error is that of floating point, not of a sample


def cell(value: Any) -> str:
    """A value as a reader wants it: yes or no, n/a for what is missing, four digits."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "n/a"
    if pd.api.types.is_bool(value):
        return "yes" if value else "no"
    if isinstance(value, Real) and not isinstance(value, Integral):
        number = float(value) + 0.0  # no negative zero
        return f"{number:,.0f}" if 1e4 <= abs(number) < 1e9 else f"{number:.4g}"
    return str(value)


def with_error(value: float | None, error: float | None) -> str:
    """A measurement and its standard error, with no more digits than that error supports."""
    if value is None or not (error and value and math.isfinite(value + error)):
        return cell(value)
    if error < ROUNDING * abs(value):
        return cell(value)
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    if 0 < (decimals := -math.floor(math.log10(float(f"{error:.1g}")))) <= 5 and digits >= 2:
        return f"{value:.{decimals}f} ± {error:.{decimals}f}"
    rounded, margin = float(f"{value:.{min(max(digits, 2), 6)}g}"), float(f"{error:.1g}")
    return f"{rounded:g} ± {margin:g}"
