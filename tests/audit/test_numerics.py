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

NUMBERS = Gaussian().report_space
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


@settings(max_examples=40)
@given(jump=st.floats(-2, 2), estimate=st.floats(-3, 3))
def test_a_report_never_lands_inside_a_jump(jump, estimate):
    effort_grid = EffortGrid.up_to(1.0, 1.0, 1.0)
    estimates = tensor(np.linspace(-3, 3, 64)).expand(1, len(effort_grid), 64)
    jumps = estimates > jump
    table = ReportTable(
        NUMBERS, effort_grid, torch.zeros(1).long(), estimates, jumps.double(), jumps
    )
    report = table.reporter(torch.zeros(1).long(), lambda _, seen: seen)
    sent = float(report(tensor([[1.0]]), tensor([[estimate]])))
    assert sent in ({0, 1} if abs(estimate - jump) < 0.1 else {estimate > jump})


def test_a_repeated_count_keeps_its_prize_or_its_bias_between_efforts():
    effort_grid = EffortGrid.up_to(1.0, 2.0, 2.0)
    estimates, reports = (
        tensor(pair).repeat_interleave(4).expand(1, len(effort_grid), 8)
        for pair in ([1, 2], [1.5, 2.1])
    )
    table = ReportTable(
        NUMBERS, effort_grid, torch.zeros(1).long(), estimates, reports, jumps=reports == 1.5
    )
    report = table.reporter(torch.zeros(4).long(), lambda _, seen: seen)
    sent = report(torch.ones(4, 1).double(), tensor([[0.9], [1.1], [1.9], [2.1]]))
    assert sent[[0, 1, 3], 0].tolist() == pytest.approx([1.5, 1.5, 2.2])
    assert 2 <= sent[2] <= 2.1  # beside the other count, the slope is the gentler one
