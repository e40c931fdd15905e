"""A second look is taken where it could decide, and only there."""

import pytest

from cope_abm import Scenario
from cope_abm.audit.gains import Gains


@pytest.mark.parametrize(
    ("tolerances", "markets", "advice"),
    [(2, 4 * 192, "Raise audit.effort for"), (50, 192, "Raise audit.tolerance")],
)
def test_error_bars_far_above_the_tolerance_end_the_audit(monkeypatch, tolerances, markets, advice):
    monkeypatch.setattr(Gains, "margin", property(lambda gains: tolerances * gains.tolerance))
    result = Scenario().audit()
    assert result.verdict == "inconclusive"
    assert result.scope.markets == 8 * markets
    assert advice in result.explanation
    assert result.stability.stable
