"""The search alone, on payoffs whose peaks are known in closed form."""

import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cope_abm.experiments.tuning.search import Axis, Candidate, Search


def best_of(axes, outcome, budget=None, most=None):
    """`outcome(**values)` gives the payoff and the payments, or None where play fails."""

    def candidate(values):
        if (found := outcome(**values)) is None:
            return Candidate(values, error="refused")
        return Candidate(values, "computed", found[0], 0, found[1], 0)

    search = Search(axes, lambda points: map(candidate, points), budget, most or 80 * len(axes))
    finished = search.run({})
    for one in search.tried.values():
        assert all(axis.low <= one.values[axis.key] <= axis.high for axis in axes)
    return max(search.tried.values(), key=search.rank), finished, len(search.tried)


@settings(max_examples=12)
@given(st.floats(-6, 6), st.floats(1.5, 1e4), st.sampled_from([0, 0.01, 0.5]))
def test_a_peak_is_found_in_any_units_and_a_failing_end_does_no_harm(power, reach, start):
    unit = 10**power

    def outcome(price):  # −1/x − x peaks at x = 1, with −2
        return (-unit * (unit / price + price / unit), price) if price else None

    best, finished, _ = best_of([Axis("price", start * unit, reach * unit, False)], outcome)
    assert finished
    assert best.principal_payoff == pytest.approx(-2 * unit, rel=1e-3)


def test_the_higher_of_two_peaks_wins_though_the_scan_favours_the_other():
    def outcome(x):
        return math.exp(-((x - 0.25) ** 2) / 0.01) + 1.2 * math.exp(-((x - 0.8) ** 2) / 0.004), 0

    best, _, _ = best_of([Axis("x", 0, 1, False)], outcome)
    assert best.values["x"] == pytest.approx(0.8, abs=0.002)


@pytest.mark.parametrize(
    ("budget", "agents", "paid"), [(None, 10, 2), (1.0, 10, 1), (0.05, 10, 0.05)]
)
def test_whole_and_continuous_keys_are_found_together_within_a_budget(budget, agents, paid):
    def payoff(agents, total):  # peaks at total = 2 and agents = 10
        return -4 / total - total - 0.1 * agents - 10 / agents

    axes = [Axis("agents", 1, 40, True), Axis("fee", 0.001, 1, False)]
    best, finished, _ = best_of(
        axes, lambda agents, fee: (payoff(agents, agents * fee), agents * fee), budget
    )
    assert finished
    assert type(best.values["agents"]) is int
    assert best.payments <= (budget or math.inf)
    assert best.principal_payoff == pytest.approx(payoff(agents, paid), rel=2e-3)


@pytest.mark.parametrize("budget", [0.1, 1e-3, 1e-6])
def test_a_tiny_budget_is_spent_on_a_range_that_starts_at_zero(budget):
    def outcome(price):
        return (math.sqrt(price) - price, price) if price else None

    best, finished, _ = best_of([Axis("price", 0, 1, False)], outcome, budget)
    assert finished
    assert 0.99 * budget < best.payments <= budget


def test_a_wide_range_of_whole_numbers_is_searched_to_the_last_one():
    best, _, tried = best_of([Axis("n", 1, 5000, True)], lambda n: (-abs(n - 777), 0))
    assert best.values == {"n": 777}
    assert tried < 60


def test_the_limit_on_candidates_holds_and_is_reported():
    _, finished, tried = best_of([Axis("x", 0, 1, False)], lambda x: (-abs(x - 0.3), 0), most=6)
    assert (finished, tried) == (False, 6)


@pytest.mark.parametrize("left", [False, True])
def test_the_search_ends_at_the_edge_of_stability(left):
    def candidate(values):  # the payoff peaks at 0.4, and play is stable only above 2/3
        effort = values["effort"]
        multiplier = 0.4 * (1 + effort) / effort
        outcomes = -((effort - 0.4) ** 2), 0, 0, 0
        keys = {"multiplier": multiplier, "stable": multiplier < 1, "left": left}
        return Candidate(values, "learned", *outcomes, **keys)

    axes = [Axis("effort", 0.1, 1.0, False)]
    search = Search(axes, lambda points: map(candidate, points), None, 80)
    search.run({})
    assert 2 / 3 < max(search.tried.values(), key=search.rank).values["effort"] < 0.72
