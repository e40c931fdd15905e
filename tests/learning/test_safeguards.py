"""Each safeguard has a case that passes with it and fails, or does much worse, without it."""

from functools import cache

import pytest
from ablation import CASES, WITHOUT

pytestmark = pytest.mark.slow

NEEDED_BY = {
    "lookahead": "thin tail",
    "stop at the lowest bid": "first price 2",
    "pooled steps": "settling",
    "ripple damping": "first price 3",
    "speeding up": "world 0",
    "slope cap": "world 0",
    "jump sample": "first price 3",
    "leaps": "bell curve",
    "leap margin": "first price 2",
    "leap errors": "needless leaps",
    "rare types": "rare efforts",
    "far contracts": "far efforts",
    "report exploration": "world 22",
    "curvature cap": "bullseye",
}
# These keep a case well inside its limit, where it would otherwise come close.
HELPS_IN = {
    "least stake": "thin tail",
    "wide observations": "long tail",
    "weight range": "thin tail",
}


@cache
def with_all(case):
    return CASES[case]({})


@pytest.mark.parametrize("safeguard", [name for name, changes in WITHOUT.items() if changes])
def test_a_safeguard_earns_its_place(safeguard):
    case = (NEEDED_BY | HELPS_IN)[safeguard]
    without = CASES[case](WITHOUT[safeguard])
    assert with_all(case) <= 1
    assert without > (1 if safeguard in NEEDED_BY else 1.5 * with_all(case))
