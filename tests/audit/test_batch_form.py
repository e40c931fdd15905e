"""The audit tries one rule for all questions, and clears a batch only where that is best."""

from itertools import product

import numpy as np
import pytest
import torch
from batch_rules import ALIKE, Posted, squared_errors
from label_worlds import SUITED, labelling, whole_batch_regret

from cope_abm import Scenario
from cope_abm.audit.proposers.batch_form import Form, batch_form

ROUGH = {"effort": 0.1}
COIN = {"name": "labels", "prior": [0.5, 0.5]}


def paying(score):
    """A rule whose pay is 4 + score(rule, reports, truth, verified), with an axis of bidders."""

    class Rule(Posted):
        def batch_payments(self, contracts, accepted, reports, truth, verified):
            return 4 + score(self, reports, truth[:, None], verified[:, None]).double()

    return Rule


def errors(reports, truth):
    return (reports - truth) ** 2


def one_at_random(rule, r, x, power=1):
    checked = (rule.draw_uniform(r[..., :1]) ** power * r.shape[-1]).long()
    return -errors(r, x).gather(-1, checked)[..., 0]


def right(r, x):
    return (r == x).double()


def equal(r):
    return (r == r[..., :1]).all(-1)


ONE_RULE = {
    "absolute errors": (lambda _, r, x, v: -(r - x).abs().mean(-1), {}),
    "in single precision": (lambda _, r, x, v: -(r - x).abs().float().mean(-1), {}),
    "far from 0": (lambda _, r, x, v: -(r - x).abs().mean(-1), {"signal": {"mean": 1e5}}),
    "minding risk": (lambda _, r, x, v: -(r - x).abs().mean(-1), {"risk_aversion": 1}),
    "against peers": (lambda _, r, x, v: -errors(r, r.roll(1, 1)).mean(-1), {}),
    "a pass mark": (lambda _, r, x, v: errors(r, x).mean(-1) < 0.5, {"risk_aversion": 1}),
    "the root": (lambda _, r, x, v: -errors(r, x).mean(-1).sqrt(), {"limited_liability": True}),
    "one at random": (lambda rule, r, x, v: one_at_random(rule, r, x), {}),
    "those that come out": (
        lambda _, r, x, v: -(errors(r, x) * v).sum(-1) / v.sum(-1).clamp(min=1),
        {"verification": 0.5},
    ),
    "right labels": (lambda _, r, x, v: right(r, x).mean(-1), {"signal": COIN}),
    "events": (lambda _, r, x, v: -errors(r, x).mean(-1), {"signal": "event"}),
}
NO_SUM = {
    "consistency": (lambda _, r, x, v: -errors(r, x).mean(-1) - 0.01 * r.var(-1), {}),
    "coverage": (lambda _, r, x, v: 2 * (r > x).sum(-1) == r.shape[-1], {}),
    "the worst answer": (lambda _, r, x, v: -errors(r, x).amax(-1), {}),
    "the mean truth": (lambda _, r, x, v: -errors(r, x.mean(-1, True)).mean(-1), {}),
    "a window of errors": (lambda _, r, x, v: (errors(r, x).mean(-1) - 1).abs() < 0.5, {}),
    "a contest": (lambda _, r, x, v: errors(r, x).sum(-1).argsort(1).argsort(1) == 0, {}),
    "all round": (lambda _, r, x, v: 1 * (r == r.round()).all(-1) - errors(r, x).mean(-1), {}),
    "a pass mark on counts": (lambda _, r, x, v: errors(r, x).mean(-1) < 1, {"signal": "poisson"}),
    "thirty equal labels": (
        lambda _, r, x, v: right(r, x).mean(-1) * ~equal(r),
        {"signal": COIN, "questions": 30},
    ),
    "the others' usual label": (
        lambda _, r, x, v: right(r, r.roll(1, 1).mean(-1, True).round()).mean(-1),
        {"signal": COIN},
    ),
}
UNLIKE = {
    "the first": (lambda _, r, x, v: -errors(r, x)[..., 0], {}),
    "nearly even": (lambda _, r, x, v: -errors(r, x).sum(-1) - errors(r, x)[..., 2] / 100, {}),
    "early ones more often": (lambda rule, r, x, v: one_at_random(rule, r, x, 1.2), {}),
    "the last label": (lambda _, r, x, v: right(r, x)[..., -1], {"signal": COIN}),
}
SHARED_RISK = {
    "wary of peers": (ONE_RULE["against peers"][0], {"risk_aversion": 1}),
    "wary of the draw": (ONE_RULE["one at random"][0], {"risk_aversion": 1}),
}
FORMS = {
    Form.ONE_RULE: ONE_RULE,
    Form.NO_SUM: NO_SUM,
    Form.UNLIKE: UNLIKE,
    Form.SHARED_RISK: SHARED_RISK,
}


@pytest.mark.parametrize(("form", "name"), [(f, name) for f in FORMS for name in FORMS[f]])
def test_the_form_of_the_pay_is_recognised(form, name):
    score, keys = FORMS[form][name]
    usual = {"questions": 4, "agents": 3, "population": [{"agent": "truthful"}]}
    market = Scenario(mechanism=paying(score), **(usual | keys)).market()
    assert batch_form(market.leaders[0]) is form


def test_a_fine_for_equal_answers_is_not_cleared_and_has_no_bound():
    """Changing one of five equal labels gains 0.68/16, which no map of single labels does."""
    rule = paying(lambda _, r, x, v: right(r, x).mean(-1) * ~equal(r))
    keys = {"questions": 5, "signal": COIN, "enforced": ["effort"], "audit": ROUGH}
    audit = Scenario(mechanism=rule, agents=2, **keys).audit()
    assert (audit.verdict, audit.upper_bound) == ("inconclusive", None)
    assert "does not add up" in audit.explanation
    assert "lower bound" in audit.explanation


class FirstIsChecked(Posted):
    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return contracts.fee - contracts.penalty * squared_errors(reports, truth)[..., 0]


def test_a_rule_that_checks_one_position_is_not_cleared():
    """The even effort 1 is best for the type 0.5, but all work on the other questions is waste."""
    keys = {"agents": 2, "questions": 3, "types": ALIKE, "audit": ROUGH}
    audit = Scenario(mechanism=FirstIsChecked, **keys).audit()
    assert audit.verdict == "inconclusive"
    assert "positions" in audit.explanation


@pytest.mark.parametrize(
    ("rule", "questions", "verdict"),
    [
        ("correlated", 3, "inconclusive"),
        ("correlated", 20, "no-gain-found"),
        ("diagonal", 3, "manipulable"),
    ],
)
def test_the_bound_counts_what_the_other_questions_tell(rule, questions, verdict):
    keys = {"types": {"low": 0.01, "high": 0.03}, "enforced": ["effort", "participation"]}
    audit = labelling("confused", rule, questions=questions, audit=ROUGH, **keys).audit()
    regret = whole_batch_regret("confused", rule, questions)
    assert audit.verdict == verdict
    assert regret <= audit.upper_bound <= 1.5 * regret + audit.tolerance


def test_correlated_agreement_on_two_questions_is_not_cleared_if_effort_is_free():
    """Who works on one and gives the other label on the second scores as much for half the cost."""
    keys = {"questions": 2, "enforced": [], "types": SUITED, "audit": ROUGH}
    scenario = labelling("even", "correlated", **keys)
    game = scenario.market().game
    contracts = game.contracts(torch.ones(1, 2).double())
    joint = np.array([[0.34, 0.16], [0.16, 0.34]])  # of two labels seen after the effort 1.5
    score = 0.0
    for own, theirs, second in product([0, 1], repeat=3):
        reports = torch.tensor([[[own, 1 - own], [theirs, second]]]).double()
        hidden = torch.zeros(1, 2).double(), torch.zeros(1, 2, dtype=torch.bool)
        paid = game.batch_payments(contracts, contracts.hired, reports, *hidden)
        score += joint[own, theirs] / 2 * float(paid[0, 0])
    assert score == pytest.approx(0.18)
    audit = scenario.audit()
    assert (audit.verdict, audit.upper_bound) == ("inconclusive", None)
