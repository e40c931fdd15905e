"""The verdict that follows from measured gains, on tables that are made up by hand."""

import pandas as pd
import pytest

from cope_abm.audit.gains import Gains

TOLERANCE = 0.01


def one_rare_type(regret, unseen):
    """Only a type in a thousand departs from 0, so the mean stays within the tolerance."""
    table = pd.DataFrame({"weight": [0.999, 0.001], "regret": [0.0, regret]}).assign(
        regret_se=0.001, unseen=unseen, unconfirmed=0.0, tolerance=TOLERANCE
    )
    return Gains(table, se=1e-4, tolerance=TOLERANCE, samples=16, agents=1)


@pytest.mark.parametrize(("unseen", "verdict"), [(0.0, "manipulable"), (0.1, "inconclusive")])
def test_one_types_gain_must_stand_out_of_the_error_of_its_whole_payoff(unseen, verdict):
    assert one_rare_type(0.1, unseen).verdict == verdict


@pytest.mark.parametrize("unseen", [0.0, 0.1])
def test_one_types_loss_is_a_failed_search_however_rough_its_whole_payoff(unseen):
    gains = one_rare_type(-0.1, unseen)
    assert (gains.failed, gains.verdict) == (True, "inconclusive")
