"""Invariants of the audit's numerical parts."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from support import tensor

from cope_abm.audit.proposers.effort_grid import EffortGrid
from cope_abm.audit.proposers.report_table import ReportTable
from cope_abm.economy import Gaussian

DECADES = st.floats(-4, 4).map(lambda power: 10**power)


@settings(max_examples=40)
@given(tau=DECADES, penalty=DECADES, best=st.floats(0, 50))
def test_the_effort_grid_finds_the_best_effort_in_any_units(tau, penalty, best):
    # −K/(τ + q) − θ·q peaks at τ + q = √(K/θ).
    theta, effort_grid = penalty / (tau * (1 + best)) ** 2, EffortGrid.up_to(tau, 3.0, 6.0)
    effort, value = effort_grid.best_effort(
        -penalty / (tau + effort_grid.efforts[None]), lambda q: theta * q
    )
    assert float(effort) / tau == pytest.approx(best, rel=1e-3, abs=1e-3)
    assert float(value) == pytest.approx(theta * tau - 2 * (penalty * theta) ** 0.5, rel=1e-6)


def reports_by_table(estimates, reports, jumps, beliefs):
    """For a table that is the same at every effort. At the effort 1 a belief is half of a datum."""
    grid, first = EffortGrid.up_to(1.0, 2.0, 2.0), torch.zeros(len(beliefs)).long()
    tables = (one.expand(1, len(grid), -1) for one in (estimates, reports, jumps))
    table = ReportTable(Gaussian(), grid, None, first, *tables, likely=tensor([]))
    seen = 2 * tensor(beliefs).view(-1, 1, 1)
    return table(None, first)(torch.ones_like(seen), seen).flatten().tolist()


@settings(max_examples=40)
@given(jump=st.floats(-2, 2), estimate=st.floats(-3, 3))
def test_a_report_never_lands_inside_a_jump(jump, estimate):
    estimates = tensor(np.linspace(-3, 3, 64))
    above = (estimates > jump).double()
    (sent,) = reports_by_table(estimates, above, above >= 0, [estimate])
    assert sent in ({0, 1} if abs(estimate - jump) < 0.1 else {estimate > jump})


def test_a_repeated_count_keeps_its_prize_between_efforts_and_another_stays_honest():
    estimates, reports = (tensor(pair).repeat_interleave(4) for pair in ([1, 2], [1.5, 2]))
    sent = reports_by_table(estimates, reports, reports == 1.5, [0.9, 1.1, 1.9, 2.1])
    assert sent == pytest.approx([1.5, 1.5, 1.9, 2.1])
