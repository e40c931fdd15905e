"""What `contracts` promises, and that `settle` pays nothing else."""

import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from cope_abm import Cope, InputError, Scenario
from cope_abm.files.doubts import KINDS

CROWD = pd.DataFrame({"agent": ["a", "b", "c"], "bid": [0.2, 0.5, 0.9], "report": [4.0, 5, 3]})


def bonus(**keys):
    return Scenario("accuracy-bonus", **keys)


def total(scenario, awards, rows=CROWD, truth=3.5, **options):
    return scenario.settle(awards, rows, truth, audit=False, **options).payments["payment"].sum()


def test_the_contracts_say_whether_answers_are_raw():
    scenario = bonus()
    unsaid = scenario.contracts(CROWD, audit=False)
    as_raw, as_bayes = (total(scenario, unsaid, raw=raw) for raw in (True, False))
    assert total(scenario, unsaid) == as_bayes != as_raw
    for raw, due in [(True, as_raw), (False, as_bayes)]:
        awards = scenario.contracts(CROWD, terms=True, raw=raw, audit=False)
        for table in (awards.table, awards.table.drop(columns="promise")):  # as 0.2.0 wrote it
            assert total(scenario, table) == total(scenario, table, raw=raw) == due
            with pytest.raises(InputError, match="told the workers to send"):
                total(scenario, table, raw=not raw)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"questions": 2}, "questions = 1, and this scenario has 2"),
        ({"signal.mean": 1}, "signal.mean = 0.0"),
        ({"signal.variance": 9}, "signal.variance"),
        ({"signal.shared_variance": 1}, "signal.shared_variance"),
        ({"answers.offset": 1}, "answers.offset"),
        ({"answers.scale": "log"}, "answers.scale"),
        ({"decline_fee": 0.1}, "decline_fee"),
        ({"limited_liability": False}, "limited_liability"),
        ({"mechanism": "cope"}, "made under the mechanism 'accuracy-bonus'"),
    ],
)
def test_a_scenario_that_would_pay_otherwise_is_refused(change, message):
    awards = bonus().contracts(CROWD, raw=True, audit=False)
    with pytest.raises(InputError, match=message):
        total(bonus(**change), awards)


class Tipping(Cope):
    def __init__(self, economy, tip: float = 0.1):
        super().__init__(economy)
        self.tip = tip

    def payment(self, contracts, reports, truth):
        return super().payment(contracts, reports, truth) + self.tip * self.draw_uniform(reports)


@pytest.mark.parametrize("change", [{"mechanism.tip": 0.2}, {"seed": 1}])
def test_so_is_another_parameter_or_seed_of_a_users_rule(change):
    scenario = Scenario(mechanism=Tipping)
    awards = scenario.contracts(CROWD, audit=False)
    assert total(scenario, awards.table[1:], CROWD[1:], accept=["contracts", "raw", "truths"]) < 0
    with pytest.raises(InputError, match="pays the same answers otherwise"):
        total(scenario.replace(**change), awards)


def test_what_only_set_the_terms_changes_no_payment():
    awards = bonus().contracts(CROWD, raw=True, audit=False)
    other = bonus(seed=3, value=2, **{"mechanism.price": 1})
    assert total(other, awards, accept="contracts") == total(bonus(), awards)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (lambda text: text[:-9], "damaged"),
        (lambda text: "[1]", "damaged"),
        (lambda text: text.replace('"answers":1', '"answers":0'), "damaged"),
        (lambda text: text.replace('"format":1', '"format":2'), "upgrade cope-abm"),
        (lambda text: [text, text, text.replace("null", "true")], "several jobs"),
    ],
)
def test_a_damaged_promise_is_refused(cells, message):
    table = bonus().contracts(CROWD, audit=False).table
    with pytest.raises(InputError, match=message):
        total(bonus(), table.assign(promise=cells(table["promise"][0])))


def test_the_budget_of_a_batch_by_hand():
    scenario = bonus(questions=20, **{"mechanism.price": 0.15})
    awards = scenario.contracts(CROWD[1:2], answers=30, audit=False)
    penalty, size = 0.59239, 0.18063  # of the type 0.5, which is asked for the effort 0.29493
    assert awards.budget.highest_total == pytest.approx(30 * size, rel=1e-4)
    for pay, risk in [(awards.budget.expected_total, 1 / 0.39493), (awards.budget.idle_pay, 10)]:
        assert pay == pytest.approx(30 * size * (1 + 2 * penalty * risk / 20) ** -10, rel=1e-4)


def test_the_budget_of_a_contest_is_simulated():
    scenario = Scenario("contest", questions=3, **{"mechanism.prize": 2})
    budget = scenario.contracts(CROWD[:2], audit=False).budget
    assert (budget.expected_total, budget.highest_total) == pytest.approx((6, 6))
    # The idler says 0. It wins if its rival's x/2 + noise/2 is further off than that.
    x, noise = np.random.default_rng(0).normal(size=(2, 1 << 20))
    assert budget.idle_pay == pytest.approx(6 * (abs(x) < abs(x - noise) / 2).mean(), rel=0.01)


@pytest.mark.parametrize(
    "keys",
    [
        {"mechanism": Tipping},
        {"mechanism": "cope-peer", "verification": 0.5},
        {"mechanism": "relative-score", "limited_liability": True},
    ],
)
def test_a_rule_without_a_known_maximum_states_none(keys):
    budget = Scenario(**keys).contracts(CROWD, audit=False).budget
    assert budget.highest_total is None
    assert "The most" not in budget.explanation


@settings(max_examples=25)
@given(
    st.sampled_from(["cope", "contest", "relative-score", "output-agreement", "accuracy-bonus"]),
    st.booleans(),
    st.lists(st.floats(-3, 3) | st.just(0.0), min_size=3, max_size=3),
)
def test_no_answers_cost_more_than_a_stated_maximum(mechanism, floored, reports):
    scenario = Scenario(mechanism=mechanism, limited_liability=floored)
    awards = scenario.contracts(CROWD, audit=False)
    cost = total(scenario, awards, CROWD.assign(report=reports), 0, accept=KINDS)
    assert cost <= (awards.budget.highest_total or np.inf) + 1e-12


def test_the_error_to_aim_for_is_in_the_workers_own_units():
    scenario = bonus(answers={"offset": 100, "slope": 0.5}, **{"signal.shared_variance": 1})
    row = scenario.contracts(CROWD, terms=True, audit=False).table.iloc[0]
    aim = float(re.search(r"off by about ([\d.]+\d)", row["terms"])[1])
    assert aim == pytest.approx(0.5 * (1 / row["effort"] + 1) ** 0.5, rel=0.05)


def test_the_command_prints_the_budget_beside_its_table(cli):
    CROWD.assign(bid=["$0.20", "$0.50", "$7.00"]).to_csv("bids.csv", index=False)
    command = "contracts", "accuracy-bonus", "bids.csv", "--no-audit", "--currency"
    assert "in USD, but --currency names GBP" in cli(*command, "£").err
    result = cli(*command, "$")
    assert re.search(r"Expected total: \$\d\.\d\d\. The most .* fee come on top", result.err)
    assert "row 4 (c)" in result.err
    assert "nearer end" in result.err
    assert result.out.splitlines()[3].startswith("c,1.0,")


def test_a_cost_beyond_the_range_gives_no_reason_to_lie():
    """Whatever a type of 3 bids, and however it then works, it earns no more than by saying 3."""

    def payoff(bid):
        table = scenario.contracts(CROWD.assign(bid=[0.2, 0.5, bid]), audit=False).table
        penalty, size = table.loc[2, ["penalty", "bonus"]]
        loss = lambda q: 1.5 * q**2 - size * (1 + 2 * penalty / (0.1 + q) / 5) ** -2.5  # noqa: E731
        return -optimize.minimize_scalar(loss, bounds=(0, 5)).fun

    scenario = bonus(questions=5)
    assert payoff(3) >= max(0, *map(payoff, [0.01, 0.6, 0.95, 1, 9]))


@pytest.mark.parametrize("keys", [{}, {"answers": {"scale": "log", "offset": -0.5, "slope": 0.8}}])
def test_a_worker_who_follows_the_terms_of_a_batch_gets_what_they_say(keys):
    scenario = bonus(questions=4, **{"mechanism.price": 3, "mechanism.base": 0.013}, **keys)
    awards = scenario.contracts(CROWD[:1], terms=True, raw=True, currency="$", audit=False)
    text = awards.table["terms"][0]
    assert not re.search(r"\$\d+\.\d{3}", text)
    base, most, _ = map(float, re.findall(r"\$(\d+\.\d\d)", text))
    pattern = r"(?:error is|it is|that is off by) (?:a factor of )?(\d+\.?\d*\d)"
    half, sixteenth, wild, _ = map(float, re.findall(pattern, text))
    share = float(re.search(r"move it (\S+)%", text)[1]) / 100
    on_scale, in_units = (np.log, np.exp) if keys else (float, np.asarray)
    score = (1 - share) * ((np.log(2) + 0.5) / 0.8 if keys else 2)
    assert ("add 0.5 and divide by 0.8" in text) == bool(keys)

    for misses, part in [(0, 1), (on_scale(half), 1 / 2), (on_scale(sixteenth), 1 / 16)]:
        rows = pd.DataFrame({"agent": "a", "question": range(4), "report": 2})
        found = total(scenario, awards, rows.assign(truth=in_units(score + misses)), None)
        assert found == pytest.approx(base + part * most, rel=0.015)
    truths = in_units(score + on_scale(wild) * np.eye(4)[0])
    found = total(scenario, awards, rows.assign(truth=truths), None)
    assert found == pytest.approx(base + most / 2, rel=0.015)


@pytest.mark.parametrize("mechanism", ["cope", "relative-score", "cope-spot-check"])
def test_the_terms_price_one_wild_answer_under_a_penalty(mechanism):
    scenario = Scenario(mechanism, questions=3)
    awards = scenario.contracts(CROWD, terms=True, currency="$", audit=False)
    miss, cost = re.search(
        r"off by (\S+) costs you \$(\d+\.\d\d)", awards.table["terms"][0]
    ).groups()
    rows = CROWD[["agent"]].merge(pd.DataFrame({"question": range(3)}), "cross").assign(truth=0)
    exact, wild = (
        scenario.settle(
            awards,
            rows.assign(report=size * (rows.index == 0)),
            accept=["wild", "truths"],
            audit=False,
        )
        for size in (0, float(miss))
    )
    lost = exact.payments["payment"][0] - wild.payments["payment"][0]
    assert lost == pytest.approx(float(cost), abs=0.005)
