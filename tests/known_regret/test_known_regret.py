"""The audit against mechanisms whose regret is known."""

from dataclasses import replace

import pytest

from known_regret import FAMILIES, NEVER_TRUTHFUL, SIGNAL_FAMILIES, case
from known_regret.exam import MOST_INCONCLUSIVE, Mark, examine, faults, inconclusive_so_far
from known_regret.table import markdown

FRESH_SEED = 300  # the manual's table has the seeds before it, and `make figures` checks them all
ALL_FAMILIES = FAMILIES | SIGNAL_FAMILIES
# These take many times as long. Other tests audit a truthful rule of each kind.
ONLY_BROKEN = {*NEVER_TRUTHFUL, "random shortlist", "relative score", "COPE with peers"}
FORMS = [(name, form) for name in ALL_FAMILIES for form in (False, True)]
FORMS = [(name, truthful) for name, truthful in FORMS if not (truthful and name in ONLY_BROKEN)]


@pytest.mark.parametrize("truthful", [True, False])
@pytest.mark.parametrize("family", ["quadratic score", "bullseye", "tiers"])
def test_a_known_case_gets_its_verdict_and_its_regret(family, truthful):
    mark = examine(case(FRESH_SEED, family, truthful))
    assert not faults([mark])
    assert not mark.inconclusive


@pytest.mark.slow
@pytest.mark.parametrize(("family", "truthful"), FORMS)
def test_no_verdict_is_wrong_and_few_are_inconclusive(family, truthful, shared_folder):
    seed = FRESH_SEED + 1 + FORMS.index((family, truthful))
    marks = [examine(case(seed, family, truthful, ALL_FAMILIES))]
    assert not faults(marks)
    inconclusive = inconclusive_so_far(marks, shared_folder)
    assert len(inconclusive) <= MOST_INCONCLUSIVE * len(FORMS), "\n".join(inconclusive)


@pytest.mark.slow
def test_types_beside_a_leap_of_the_best_bid_find_the_higher_peak():
    """On a random shortlist cheap types shade a little, and the others bid the highest price."""
    mark = examine(case(219))
    assert mark.found == pytest.approx(mark.known, rel=0.05)


@pytest.mark.slow
def test_a_fee_just_below_the_cost_is_not_hidden_by_a_large_and_rare_prize():
    """The prize is 200 times the stake, and accepting loses half a percent of that stake."""
    assert examine(case(102)).verdict == "manipulable"


@pytest.mark.slow
def test_the_cases_cover_every_family_in_both_forms():
    cases = [case(seed) for seed in range(200)]
    forms = {(name, form) for name in FAMILIES for form in (True, False)}
    assert {(c.family, c.truthful) for c in cases} == forms - {(n, True) for n in NEVER_TRUTHFUL}
    assert 0.45 < sum(c.truthful for c in cases) / len(cases) < 0.55
    assert case(7).settings == cases[7].settings


def test_the_table_counts_each_kind_of_failure():
    right = Mark(0, "tiers", False, 0.1, "manipulable", 0.104, 1e-4, 1.0)
    marks = [
        right,
        replace(right, found=0.106),
        replace(right, verdict="no-gain-found"),
        replace(right, verdict="inconclusive", found=0.2, standard_error=0.1),
        replace(right, truthful=True, known=0.0, found=2e-4),
    ]
    assert "| tiers | 1 | 4 | 2 | 1 | 2 | 5.0% | 1.0 |" in markdown(marks)
