"""The form of the pay, which tells the search whether to treat a batch's questions unlike."""

import pytest
from batch_rules import Posted

from cope_abm import Scenario
from cope_abm.audit.proposers.batch_form import Form, batch_form
from cope_abm.market.payoff import Payoff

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


SUM = Form(adds_up=True, pairwise=True, alike=True)
UNLIKE = SUM._replace(alike=False)
NO_SUM = Form(adds_up=False, pairwise=False, alike=True)
FORMS = {
    "absolute errors": (lambda _, r, x, v: -(r - x).abs().mean(-1), {}, SUM),
    "in single precision": (lambda _, r, x, v: -(r - x).abs().float().mean(-1), {}, SUM),
    "far from 0": (lambda _, r, x, v: -(r - x).abs().mean(-1), {"signal": {"mean": 1e5}}, SUM),
    "against peers": (lambda _, r, x, v: -errors(r, r.roll(1, 1)).mean(-1), {}, SUM),
    "one at random": (lambda rule, r, x, v: one_at_random(rule, r, x), {}, SUM),
    "right labels": (lambda _, r, x, v: right(r, x).mean(-1), {"signal": COIN}, SUM),
    "events": (lambda _, r, x, v: -errors(r, x).mean(-1), {"signal": "event"}, SUM),
    "a pass mark": (lambda _, r, x, v: errors(r, x).mean(-1) < 0.5, {}, NO_SUM),
    "the root": (lambda _, r, x, v: -errors(r, x).mean(-1).sqrt(), {}, NO_SUM),
    "consistency": (lambda _, r, x, v: -errors(r, x).mean(-1) - 0.01 * r.var(-1), {}, NO_SUM),
    "coverage": (lambda _, r, x, v: 2 * (r > x).sum(-1) == r.shape[-1], {}, NO_SUM),
    "the worst answer": (lambda _, r, x, v: -errors(r, x).amax(-1), {}, NO_SUM),
    "a contest": (lambda _, r, x, v: errors(r, x).sum(-1).argsort(1).argsort(1) == 0, {}, NO_SUM),
    "all round": (lambda _, r, x, v: 1 * (r == r.round()).all(-1) - r.mean(-1), {}, NO_SUM),
    "thirty equal labels": (
        lambda _, r, x, v: right(r, x).mean(-1) * ~equal(r),
        {"signal": COIN, "questions": 30},
        NO_SUM,
    ),
    "the others' usual label": (
        lambda _, r, x, v: right(r, r.roll(1, 1).mean(-1, True).round()).mean(-1),
        {"signal": COIN},
        NO_SUM,
    ),
    "the mean truth": (lambda _, r, x, v: -errors(r, x.mean(-1, True)).mean(-1), {}, NO_SUM),
    "the share of equal truths": (
        lambda _, r, x, v: right(r[..., None], x[..., None, :]).mean((-1, -2)),
        {"signal": COIN},
        Form(adds_up=False, pairwise=True, alike=True),
    ),
    "the first": (lambda _, r, x, v: -errors(r, x)[..., 0], {}, UNLIKE),
    "nearly even": (
        lambda _, r, x, v: -errors(r, x).sum(-1) - errors(r, x)[..., 2] / 100,
        {},
        UNLIKE,
    ),
    "early ones more often": (lambda rule, r, x, v: one_at_random(rule, r, x, 1.2), {}, UNLIKE),
    "the last label": (lambda _, r, x, v: right(r, x)[..., -1], {"signal": COIN}, UNLIKE),
}


@pytest.mark.parametrize("name", FORMS)
def test_the_form_of_the_pay_is_recognised(name):
    score, keys, form = FORMS[name]
    usual = {"questions": 4, "agents": 3, "population": [{"agent": "truthful"}]}
    agent = Scenario(mechanism=paying(score), **(usual | keys)).market().leaders[0]
    assert batch_form(Payoff.all_for(agent, agent.rivals)[0]) == form
