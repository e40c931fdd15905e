"""The audit on labels, against values from enumeration."""

import numpy as np
import pytest
from known_regret.labels import PassMark
from known_regret.offers import FixedContract
from label_worlds import NEXT_TO_FREE, SUITED, TABLE, WORLDS, labelling, whole_batch_regret
from scipy import optimize, stats
from support import slow, tensor

from cope_abm import Scenario
from cope_abm.audit.words.label_maps import kind_of_map, map_in_words

QUICK = [("skewed", "agreement"), ("confused", "correlated")]
ROUGH = {"effort": 0.1}


def close(audit, known):
    return abs(audit.regret.mean - known) <= max(0.02 * known, 4 * audit.regret.mean_se)


def own_rule(kind, prior, **settings):
    keys = {"name": kind, "effort": 1.5, "fee": 0.0, "reward": 1.0, **settings.pop("keys", {})}
    usual = {"questions": 10, "enforced": ["effort"], "types": NEXT_TO_FREE, "audit": ROUGH}
    signal = {"name": "labels", "prior": prior}
    return Scenario(mechanism=keys, signal=signal, **(usual | settings))


@pytest.mark.parametrize(("world", "rule"), [c if c in QUICK else slow(*c) for c in TABLE])
def test_the_table_of_known_scores_and_regrets(world, rule):
    audit = labelling(world, rule, **({"audit": ROUGH} if (world, rule) in QUICK else {})).audit()
    honest, _, _ = TABLE[world, rule]
    most = whole_batch_regret(world, rule, 10)  # more than any map gains, in the world "confused"
    assert audit.verdict == ("manipulable" if most else "no-gain-found")
    assert audit.payoff == pytest.approx(honest, rel=0.02)
    assert close(audit, most)
    assert most - 5e-5 <= audit.upper_bound <= 1.5 * most + audit.tolerance  # the table is rounded
    assert f"at most {audit.upper_bound:.3g}" in audit.explanation
    assert audit.best_map in str(audit)
    assert (audit.best_map == "reports the label that it sees") == (not most)


@pytest.mark.slow
def test_a_free_effort_can_be_an_equilibrium_and_has_its_known_multiplier():
    audit = labelling("even", "correlated", enforced=[], types=SUITED).audit()
    assert (audit.verdict, audit.stability.stable) == ("no-gain-found", True)
    assert abs(audit.stability.multiplier - 0.182) <= max(0.004, 4 * audit.stability.se)


def test_the_best_map_is_found_together_with_its_effort():
    """Guessing the common class earns 0.9 for nothing, against 0.8 for work that costs 0.036."""
    audit = labelling("skewed", "gold", enforced=[], types=SUITED, audit=ROUGH).audit()
    assert close(audit, 0.136)
    assert all(cause in audit.explanation for cause in ("no work", "label 0"))


def test_a_pass_mark_on_ten_labels_gets_its_regret_and_a_bound_by_enumeration():
    audit = own_rule(PassMark, [0.9, 0.1], keys={"mark": 9}).audit()
    known = stats.binom.sf(8, 10, 0.9) - stats.binom.sf(8, 10, 0.8)
    assert close(audit, known)
    assert known - 1e-9 <= audit.upper_bound <= 1.1 * known


@pytest.mark.slow
def test_under_a_pass_mark_the_best_effort_is_found():
    def payoff(effort):
        return stats.binom.sf(7, 10, (1 + effort / (1 + effort)) / 2) - 0.032 * effort**2 / 2

    best = optimize.minimize_scalar(lambda q: -payoff(q), bounds=(0, 20))
    audit = own_rule(
        PassMark, [0.5, 0.5], keys={"mark": 8}, enforced=[], types=SUITED, audit={}
    ).audit()
    assert close(audit, -best.fun - payoff(1.5))
    assert audit.best_deviation.effort == pytest.approx(best.x, rel=0.03)


class Balanced(FixedContract):
    """Pays for giving both labels equally often, whatever is true."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return 1 - 4 * (reports.mean(2) - 0.5) ** 2


def test_a_gain_that_no_map_of_single_labels_brings_is_found():
    """Label 1 is seen with the chance 0.26, so honesty earns 0.693. Five of each label earn 1."""
    audit = own_rule(Balanced, [0.9, 0.1]).audit()
    assert audit.verdict == "manipulable"
    assert close(audit, 4 * (0.24**2 + 0.26 * 0.74 / 10))


class Jackpot(FixedContract):
    """Pays for each right label, and far more for one exchange of labels throughout."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        exchanged = tensor([1, 0, 2])[truth.long()]
        right = (reports == truth[:, None]).double().mean(2)
        return right + 30 * (reports == exchanged[:, None]).all(2)


class Lottery(FixedContract):
    def payment(self, contracts, reports, truth):
        return 4.0 * (reports == truth) * (self.draw_uniform(reports) < 0.25)


@pytest.mark.parametrize(
    ("kind", "settings", "bounded"),
    [
        (Lottery, {}, True),
        (Lottery, {"limited_liability": True}, True),  # a floor that is never reached
        (Lottery, {"risk_aversion": 1}, False),
        (Jackpot, {"questions": 30}, False),
        (Balanced, {}, False),
    ],
)
def test_a_long_batch_has_a_bound_only_if_its_pay_adds_up(kind, settings, bounded):
    audit = own_rule(kind, [0.2, 0.3, 0.5], **settings).audit()
    assert (audit.upper_bound is not None) == bounded


@pytest.mark.slow
def test_an_agent_who_minds_risk_has_the_regret_of_its_certainty_equivalent():
    def sure(right):
        return -10 / 3 * np.log(1 - right + right * np.exp(-3 / 10))

    audit = labelling("skewed", "gold", verification=1, risk_aversion=3).audit()
    assert close(audit, sure(0.9) - sure(0.8))


@pytest.mark.parametrize("classes", [slow(5), 7])
def test_many_classes_are_covered_too(classes):
    """Whoever sees one of the two rare labels does better to report the common one."""
    prior = np.array([0.02, 0.02, 0.6, *[0.36 / (classes - 3)] * (classes - 3)])
    joint = prior[:, None] * (0.6 * np.eye(classes) + 0.4 / classes)
    signal = {"name": "labels", "prior": prior.tolist()}
    audit = labelling("even", "gold", signal=signal, verification=1, audit=ROUGH).audit()
    assert close(audit, joint.max(0).sum() - joint.trace())
    assert "2 when it sees 0" in audit.best_map
    assert audit.upper_bound >= joint.max(0).sum() - joint.trace()


def test_best_responders_take_the_best_map():
    result = labelling("skewed", "gold", verification=1, evaluation={"trials": 4096}).evaluate()
    assert result["payments"] == pytest.approx(5 * 0.9, rel=0.01)


@pytest.mark.parametrize(
    ("world", "rule"),
    [
        ("skewed", "serum"),
        slow("even", "agreement"),
        slow("confused", "diagonal"),
        slow("even", "correlated"),
        slow("skewed", "gold"),
    ],
)
def test_the_herd_tries_every_label(world, rule):
    """A herd that scores 0 would rather decline than bear the cost, so taking part is enforced."""
    settings = {"enforced": ["effort", "participation"], "stress": {"trials": 8192}}
    result = labelling(world, rule, audit=ROUGH, **settings).stress("herd")
    (signal, effort), (honest, _, herd) = WORLDS[world], TABLE[world, rule]
    mean_type = (NEXT_TO_FREE["low"] + NEXT_TO_FREE["high"]) / 2
    cost = mean_type * effort**2 / 2
    assert result.table.at["herd", "payoff"] == pytest.approx(herd - cost, rel=0.02)
    assert result.herd["pays_more"] == (herd > honest)
    labels = [one["label"] for one in result.herd["variants"]]
    assert labels == list(range(len(signal["prior"])))
    assert result.herd["equilibrium"] or rule == "gold"


@pytest.mark.slow
def test_the_suite_of_deviators_fits_labels():
    """Against the right label 0.8 of the time: the common label 0.9, and the other one 0.2."""
    table = labelling("skewed", "gold").stress().table
    known = {"learner": 0.1, "spammer": 0.1, "bayesian": 0.1, "herd": 0.1, "relabeller": -0.6}
    assert table["gain"].to_dict() == pytest.approx(known | {"shirker": 0}, abs=0.01)
    assert table.at["learner", "description"] == "reports label 0 whatever it sees"


def test_the_usual_suite_follows_the_signal_and_a_chosen_one_stays():
    def suite(scenario):
        return [part["name"] for part in scenario.settings["stress"]["deviators"]]

    scenario = Scenario("gold-questions")
    assert "spammer" in suite(scenario)
    assert "ring" in suite(scenario.replace(signal="gaussian", mechanism="cope", verification=1))
    assert suite(scenario.replace(stress={"deviators": ["parrot"]})) == ["parrot"]


@pytest.mark.parametrize(
    ("rows", "kind", "words"),
    [
        ([[1, 0], [0.02, 0.98]], "honest", "reports the label that it sees"),
        ([[0, 0], [0, 1]], "honest", "reports the label that it sees"),
        ([[0, 1], [0, 1]], "one-label", "reports label 1 whatever it sees"),
        ([[0, 1], [1, 0]], "relabelled", "reports 1 when it sees 0 and 0 when it sees 1"),
        ([[1, 0, 0], [1, 0, 0], [0, 0, 1]], "merged", "reports 0 when it sees 1"),
        ([[1, 0], [0.3, 0.7]], "mixed", "reports 1 (70%) or 0 (30%) when it sees 1"),
    ],
)
def test_a_map_in_words(rows, kind, words):
    assert (kind_of_map(np.array(rows)), map_in_words(np.array(rows))) == (kind, words)


@pytest.mark.parametrize(
    ("rule", "questions"), [("correlated", 3), slow("correlated", 20), slow("diagonal", 3)]
)
def test_the_other_questions_tell_something_under_correlated_agreement(rule, questions):
    keys = {"types": {"low": 0.01, "high": 0.03}, "enforced": ["effort", "participation"]}
    audit = labelling("confused", rule, questions=questions, audit=ROUGH, **keys).audit()
    regret = whole_batch_regret("confused", rule, questions)
    assert audit.verdict == ("manipulable" if regret > audit.tolerance else "no-gain-found")
    assert audit.regret.mean == pytest.approx(regret, rel=0.1, abs=audit.tolerance)
    assert regret <= audit.upper_bound <= 1.5 * regret + audit.tolerance


@pytest.mark.slow
def test_correlated_agreement_on_two_questions_takes_only_one_questions_work():
    """Who works on one and gives the other label on the second scores as much for half the cost.

    The score is 0.3·q/(1 + q) either way, which is 0.18 at the requested effort.
    """
    audit = labelling("even", "correlated", questions=2, enforced=[], types=SUITED).audit()
    best = optimize.minimize_scalar(lambda q: 0.032 * q**2 / 4 - 0.3 * q / (1 + q), bounds=(0, 9))
    assert audit.verdict == "manipulable"
    assert audit.regret.mean == pytest.approx(-best.fun - (0.18 - 0.036), rel=0.1)
