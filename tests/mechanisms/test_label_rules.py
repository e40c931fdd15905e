"""The rules on labels, against their definitions written as loops, and against known scores."""

from itertools import permutations

import numpy as np
import pytest
import torch
from label_worlds import RULES, TABLE, labelling
from support import tensor

from cope_abm import InputError, Scenario

# In the confused world, by hand: the law of a label, and the pairs that go together.
CHANCES = np.array([0.24 + 0.2 / 3, 0.2 + 0.2 / 3, 0.36 + 0.2 / 3])
TOGETHER = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])


def score(rule, own, other, truth, verified):
    same, pairs = own == other, list(permutations(range(len(own)), 2))
    table = TOGETHER if rule == "correlated" else np.eye(3)
    across = np.mean([table[own[i], other[j]] for i, j in pairs])
    return {
        "agreement": same.mean(),
        "serum": (same / CHANCES[own]).mean(),
        "gold": ((own == truth) & verified).mean() / 0.25,
    }.get(rule, table[own, other].mean() - across)


@pytest.mark.parametrize("rule", RULES)
def test_a_score_is_the_mean_over_the_questions_and_over_the_others_who_accepted(rule):
    game, rng = labelling("confused", rule, questions=4).market().game, np.random.default_rng(0)
    reports, truth = rng.integers(3, size=(20, 5, 4)), rng.integers(3, size=(20, 4))
    accepted, verified = rng.random((20, 5)) < 0.7, rng.random((20, 4)) < 0.5
    accepted[:, :2] = True
    contracts = game.contracts(tensor(np.zeros((20, 5))))
    given = torch.tensor(accepted), tensor(reports), tensor(truth), torch.tensor(verified)
    paid = game.batch_payments(contracts, *given).numpy()
    for market, agent in zip(*accepted.nonzero(), strict=True):
        others = [one for one in accepted[market].nonzero()[0] if one != agent]
        sent, outcome = reports[market], (truth[market], verified[market])
        known = np.mean([score(rule, sent[agent], sent[one], *outcome) for one in others])
        assert paid[market, agent] == pytest.approx(known, abs=1e-12)


@pytest.mark.parametrize(("world", "rule"), TABLE)
def test_the_mesa_model_pays_the_known_scores_to_honest_crowds_and_to_herds(world, rule):
    def pay(agent):
        market = labelling(world, rule, population=[{"agent": agent}], questions=6).market()
        market.step()
        paid = market.round.payments.mean(1)
        return pytest.approx(
            float(paid.mean()), abs=4 * float(paid.std()) / len(paid) ** 0.5 + 5e-4
        )

    labels = range(3 if world == "confused" else 2)
    herds = [pay({"name": "herd", "label": label}) for label in labels]
    assert TABLE[world, rule].honest == pay("truthful")
    assert TABLE[world, rule].herd == max(herds, key=lambda herd: herd.expected)


def test_the_principal_predicts_the_likeliest_class():
    """A label is right with the chance 0.8, so each is worth odds of 4 against the prior's 9."""
    signal = labelling("skewed", "gold").market().game.economy.signal
    efforts = tensor([[1.5, 0, 0], [1.5, 1.5, 0], [1.5, 1.5, 1.5]])
    assert signal.combine(efforts, tensor([[1, 1, 0]] * 3)).tolist() == [0, 1, 0]


def test_evaluate_gives_the_majority_s_error_and_no_planner():
    """Five labels that are each right with the chance 0.8 have a wrong majority in 5.792%."""
    result = labelling("even", "agreement", evaluation={"trials": 16384}).evaluate()
    error, se = result.table.loc["prediction_error"]
    assert abs(error - 0.05792) <= 4 * se
    assert (result.opt_out_payoff, "centralized_network_profit" in result.table.index) == (
        -0.5,
        False,
    )


def labels(**keys):
    return {"signal": {"name": "labels", **keys}, "mechanism": "gold-questions"}


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (labels(prior=[0.5, 0.6]), "prior must sum to 1, but its sum is 1.1"),
        (labels(prior=[1.5, -0.5]), "prior must hold chances from 0 to 1"),
        (labels(prior=[1.0]), "prior must have 2 to 32 classes"),
        (labels(prior=[1, 0]), "every class at least 0.0001"),
        (labels(prior="even"), "prior"),
        (labels(confusion=[[1, 0], [1]]), "2 rows of 2 chances"),
        (labels(confusion=[[1, 0], [0.3, 0.3]]), "row 1 of confusion must sum to 1"),
        (labels() | {"mechanism": "cope"}, "needs efforts that add"),
        (labels() | {"mechanism": "homogeneous"}, "needs efforts that add"),
        (labels() | {"mechanism": "contest"}, "no closer to the truth"),
        (labels() | {"mechanism": "first-price"}, "everyone must get the same contract"),
        (labels() | {"mechanism": "correlated-agreement"}, "needs questions above 1"),
        (labels() | {"verification": 0}, "verification above 0"),
        (labels() | {"belief": {"signal": {"name": "labels", "prior": [0.2] * 5}}}, "same kind"),
        (labels() | {"population": [{"agent": "bandit"}]}, "a bandit cannot learn labels"),
        (labels() | {"population": [{"agent": "sybil"}]}, "cannot learn on labels"),
        (labels() | {"population": [{"agent": {"name": "herd", "label": 2}}]}, "no label 2"),
        (labels() | {"population": [{"agent": {"name": "parrot", "weight": 0.5}}]}, "whole number"),
        ({"mechanism": "peer-truth-serum"}, 'needs signal = "labels"'),
        ({"population": [{"agent": "spammer"}]}, 'needs signal = "labels"'),
        ({"signal": {"name": "event", "chance": 1}}, "chance must lie between"),
        ({"signal": {"name": "event", "loss": "absolute"}}, "'squared' or 'log'"),
        ({"signal": "event", "mechanism": "accuracy-bonus"}, "only for a Gaussian signal"),
        ({"signal": {"loss": "pinball"}}, "go together"),
        ({"signal": {"loss": "pinball", "quantile": 1}}, "quantile must lie between 0 and 1"),
        ({"enforced": ["efort"]}, "'bid', 'participation', 'effort' or 'report'"),
    ],
)
def test_bad_input_is_refused_with_its_cause(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings).market().step()


@pytest.mark.parametrize(
    ("name", "asked"), [("rare-event", "probability"), ("gold-questions", "label")]
)
def test_real_jobs_refuse_what_is_not_a_number(name, asked):
    with pytest.raises(InputError, match=f"`contracts` takes estimates .* asks for a {asked}"):
        Scenario(name).contracts("bids.csv")
    with pytest.raises(InputError, match=f"`settle` takes estimates .* asks for a {asked}"):
        Scenario(name).settle("contracts.csv", "reports.csv")


@pytest.mark.parametrize("confusion", [[[0.5, 0.5]] * 2, [[0.1, 0.9], [0.9, 0.1]]])
def test_output_agreement_has_no_default_penalty_where_effort_does_not_help(confusion):
    keys = {"signal": {"name": "labels", "confusion": confusion}, "mechanism": "output-agreement"}
    with pytest.raises(InputError, match=r"effort.*no better"):
        Scenario(**keys)
