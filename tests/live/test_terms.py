"""A worker who follows the sentence must arrive at what `settle` pays."""

import re

import pandas as pd
import pytest

from cope_abm import Cope, Scenario
from cope_abm.scenario import catalog

REPORTS = pd.DataFrame({"agent": ["a", "b", "c"], "report": [0.3, -0.1, 0.7]})
BIDS = REPORTS.assign(bid=[0.2, 0.3, 0.4])
NARROW = REPORTS.assign(bid=0.5)


def terms(scenario, bids=BIDS, **options):
    awards = scenario.contracts(bids, terms=True, currency="$", audit=False, **options)
    return awards, awards.table["terms"][0]


def paid(scenario, awards, truth, **options):
    result = scenario.settle(
        awards, REPORTS, truth, audit=False, accept=["truths", "wild"], **options
    )
    return result.payments["payment"][0]


def amounts(sentence):
    return [float(text) for text in re.findall(r"\$(\d+\.\d+)", sentence)]


@pytest.mark.parametrize(
    ("scenario", "bids", "phrase", "loss"),
    [
        ({}, BIDS, "times the square of your answer's error", 0.25),
        ({"mechanism": "homogeneous"}, BIDS, "can be negative", 0.25),
        ({"signal": {"loss": "absolute"}}, BIDS, "times your answer's error", 0.5),
        ({"signal": "poisson"}, BIDS, "units of effort", 0.25),
        ({"mechanism": "cope-spot-check", "verification": 0.2}, BIDS, "chance of 20%", 0.25),
        ({"mechanism": "cope-peer", "verification": 0.4}, BIDS, "others' pooled estimate", 0.25),
        ({"mechanism": "output-agreement"}, NARROW, "others' average answer", 0),
        ({"mechanism": "relative-score"}, NARROW, "below the others' average", 0.25 - 0.41),
    ],
)
def test_a_sum_less_a_penalty(scenario, bids, phrase, loss):
    scenario = Scenario(**scenario)
    awards, sentence = terms(scenario, bids)
    most, penalty = amounts(sentence)[:2]
    assert phrase in sentence
    assert paid(scenario, awards, 0.8) == pytest.approx(most - penalty * loss, abs=0.005 * most)


def test_the_accuracy_bonus_halves_where_the_terms_say_for_a_raw_answer():
    scenario = Scenario("accuracy-bonus", **{"mechanism.base": 0.5, "signal.mean": 2})
    awards, sentence = terms(scenario, raw=True)
    base, bonus = awards.table.loc[0, ["fee", "bonus"]]
    assert amounts(sentence) == [base, round(bonus, 2)]
    share, usual = map(
        float, re.search(r"move it (.+?)% of the way toward (.+?),", sentence).groups()
    )
    scored = 0.3 + share / 100 * (usual - 0.3)
    half, sixteenth = map(float, re.findall(r"is off by (\d+\.\d+)", sentence))
    for miss, part in [(0, 1), (half, 1 / 2), (sixteenth, 1 / 16)]:
        found = paid(scenario, awards, scored + miss, raw=True) - base
        assert found == pytest.approx(part * bonus, rel=0.02)


def test_auctions_floors_and_fees():
    awards, sentence = terms(Scenario("second-price", decline_fee=0.05))
    assert sentence.endswith("You are paid $0.30. Declining costs $0.05.")
    assert awards.table["terms"][1].startswith("You are not hired")
    assert "wins $1.00" in terms(Scenario("contest"))[1]
    assert terms(Scenario(limited_liability=True))[1].endswith("You never owe anything.")
    assert "never owe more than $2.00" in terms(Scenario(limited_liability=True, deposit=2))[1]


FOR_LABELS = ("peer-truth-serum", "correlated-agreement", "gold-questions")


@pytest.mark.parametrize("name", [n for n in catalog.names("mechanism") if n not in FOR_LABELS])
def test_every_bundled_mechanism_for_numbers_has_words(name):
    cost = "linear" if name == "cope-printed" else "quadratic"
    assert "$" in terms(Scenario(mechanism=name, cost=cost))[1]


class Doubled(Cope):
    def payment(self, contracts, reports, truth):
        return 2 * super().payment(contracts, reports, truth)


def test_an_unknown_payment_is_not_described():
    awards, sentence = terms(Scenario(mechanism=Doubled))
    assert "$" not in sentence
    assert "requester's own rule" in sentence
    assert "Doubled cannot be put into words" in awards.warnings[0]
