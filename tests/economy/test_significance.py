"""The one error rate."""

import numpy as np
import pytest

from cope_abm.economy.significance import LEVEL, critical_t


@pytest.mark.parametrize(("samples", "tests"), [(4, 1), (8, 12), (16, 50)])
def test_noise_alone_passes_as_rarely_as_the_level_says(samples, tests):
    draws = np.random.default_rng(0).standard_normal((20_000, tests, samples))
    errors = draws.std(-1, ddof=1) / samples**0.5
    claims = (draws.mean(-1) > critical_t(samples, tests) * errors).any(1)
    assert claims.mean() == pytest.approx(LEVEL, rel=0.25)
