"""Many questions in the Mesa model, and the evaluators that serve them."""

import numpy as np
import pytest
import torch
from batch_rules import ALIKE, SPHERICAL, Following, Gold, Posted, Quota, Spherical
from scipy import integrate, stats
from support import tensor

from cope_abm import Cope, InputError, PayoffEvaluator, Scenario
from cope_abm.mechanisms import AccuracyBonus

TRUTHFUL = [{"agent": "truthful"}]


def stepped(markets=4096, **keys):
    market = Scenario(population=TRUTHFUL, **keys).market()
    market.markets = markets
    market.step()
    return market


def test_questions_are_independent_and_come_out_on_their_own():
    batch = stepped(mechanism="cope-spot-check", questions=3, verification=0.3).round.batch
    noise = (batch.observations - batch.truth[..., None])[..., 0]
    draws = torch.cat([batch.truth, batch.verified.double(), noise.sign()])
    assert np.corrcoef(draws) == pytest.approx(np.eye(9), abs=4 / 4096**0.5)
    assert batch.verified.double().mean(1).numpy() == pytest.approx(0.3, abs=0.001)


@pytest.mark.parametrize("floor", [False, True])
def test_the_pay_is_the_mean_over_the_questions_and_a_floor_is_under_that(floor):
    played = stepped(64, questions=4, limited_liability=floor).round
    _, fee, penalty, bonus = played.contracts
    errors = (played.batch.reports - played.batch.truth[..., None]) ** 2
    due = fee + bonus - penalty * errors.mean(0)
    assert (due < 0).any()
    assert played.payments.numpy() == pytest.approx(due.clamp(min=0) if floor else due)


@pytest.mark.parametrize("mechanism", ["cope", "contest"])
def test_one_question_stands_for_all_where_each_is_paid_by_itself(mechanism):
    market = stepped(1 << 14, mechanism=mechanism, questions=8)
    whole = market.round.outcomes
    (short,) = market.play(1 << 14, np.random.default_rng(0))
    assert (len(short.batch.truth), len(market.round.batch.truth)) == (1, 8)
    for name, values in short.outcomes.items():
        error = 4 * float(values.std()) / len(values) ** 0.5
        assert float(values.mean()) == pytest.approx(float(whole[name].mean()), abs=error + 1e-12)


class Doubled(AccuracyBonus):
    """As written for a release that knew no batches."""

    def payment(self, contracts, reports, truth):
        return 2 * super().payment(contracts, reports, truth)


@pytest.mark.parametrize("questions", [1, 3])
def test_a_payment_is_not_overruled_by_a_parents_batch_payments(questions):
    played = stepped(8, mechanism=Doubled, questions=questions).round
    errors = (played.batch.reports - played.batch.truth[..., None]) ** 2
    due = 2 * played.contracts.bonus * (-played.contracts.penalty * errors).exp()
    assert played.payments.numpy() == pytest.approx(due.mean(0))


class Averaged(Posted):
    """Its statement is right for a batch of like questions, but its pay is no product."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return super().batch_payments(contracts, accepted, reports, truth, verified)

    def expected_payment(self, contracts, effort, observation, report):
        loss = self.economy.signal.expected_loss(effort, observation, report)
        return contracts.fee - contracts.penalty * loss


class Matching(Posted):
    """Looks at the others only where reports are equal, which random plays never are."""

    def batch_payments(self, contracts, accepted, reports, truth, verified):
        twins = (reports[:, :, None] == reports[:, None]).all(-1).sum(-1) > 1
        return self.score(contracts, reports, truth) + twins


@pytest.mark.parametrize(
    ("keys", "evaluator"),
    [
        ({}, "closed form of the plain score"),
        ({"mechanism": "contest"}, "simulation of whole markets"),
        ({"mechanism": "accuracy-bonus"}, "expected_payment"),
        ({"mechanism": "accuracy-bonus", "risk_aversion": 1}, "own batch"),
        ({"limited_liability": True}, "own batch"),
        ({"mechanism": "contest", "risk_aversion": 1}, "simulation of whole markets"),
        ({"mechanism": Averaged}, "own batch"),
        ({"mechanism": Following}, "simulation of whole markets"),
        ({"mechanism": Matching}, "simulation of whole markets"),
    ],
)
def test_the_fastest_evaluator_that_is_right(keys, evaluator):
    agent = Scenario(questions=4, population=TRUTHFUL, **keys).market().leaders[0]
    assert agent.payoff.evaluator.name.endswith(evaluator)


def payoff_of(report, effort, markets=512, **keys):
    agent = Scenario(population=TRUTHFUL, **keys).market().leaders[0]
    payoff = PayoffEvaluator(agent, markets, np.random.default_rng(0))
    found = payoff(effort=lambda *_: effort, report=lambda *known: report(known[-1]), types=0.5)
    return found.mean(), 4 * float(found.detach().std()) / markets**0.5


@pytest.mark.parametrize("keys", [{"mechanism": "accuracy-bonus"}, {"mechanism": Spherical}])
def test_a_biased_rule_earns_the_product_of_scipys_integrals(keys):
    keys = {**keys, **SPHERICAL, "questions": 5}
    game = Scenario(population=TRUTHFUL, **keys).market().game
    _, _, penalty, bonus = map(float, game.contracts(tensor([[0.5]])))

    def earned(slope):
        error = stats.norm(0.2, ((slope - 1) ** 2 + slope**2 / 2) ** 0.5)  # of slope·y + 0.2
        factor = integrate.quad(lambda e: np.exp(-penalty * e**2 / 5) * error.pdf(e), -9, 9)[0]
        return bonus * factor**5 - 0.5 * 2

    slope = torch.tensor(0.9, dtype=torch.float64, requires_grad=True)
    found, error = payoff_of(lambda seen: slope * seen + 0.2, 2.0, 4096, **keys)
    found.backward()
    assert float(found.detach()) == pytest.approx(earned(0.9), abs=error)
    assert float(slope.grad) == pytest.approx((earned(0.901) - earned(0.899)) / 0.002, rel=0.05)


@pytest.mark.parametrize(
    ("keys", "fine"),
    [
        ({"mechanism": Quota}, 6 * (0.09 + 0.5 / 4)),
        ({"mechanism": Following, "agents": 3}, 6 * (0.09 + (0.25 + 0.125) / 4)),
        ({"mechanism": Gold, "verification": 0.4}, 0),
    ],
)
def test_honest_reports_earn_what_was_worked_out_by_hand(keys, fine):
    found, error = payoff_of(lambda seen: seen / 2, 1.0, questions=4, types=ALIKE, **keys)
    assert float(found) == pytest.approx(4 - 2 * 0.5 - fine - 0.25, abs=error)


class Unreduced(Cope):
    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return -((reports - truth[:, None]) ** 2)


class Mixing(Cope):
    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return contracts.fee - (reports.mean(-1) - reports.mean()) ** 2


class Misstated(AccuracyBonus):
    def expected_payment(self, contracts, effort, observation, report):
        return 1.05 * super().expected_payment(contracts, effort, observation, report)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"mechanism": Unreduced},
            r"Unreduced.batch_payments must be a tensor of shape \[\d+, 5\]",
        ),
        ({"mechanism": Mixing}, "Mixing.batch_payments mixes markets"),
        ({"mechanism": Misstated}, "Misstated.expected_payment gives"),
        ({"mechanism": Quota, "verification": 0.5}, "Quota needs the truth to pay"),
        ({"mechanism": "accuracy-bonus", "verification": 0.5}, "needs the truth to pay"),
        ({"questions": 0}, "questions must be greater than or equal to 1"),
        ({"questions": 2.5}, "questions must be a valid integer"),
    ],
)
def test_a_broken_batch_rule_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        Scenario(**{"questions": 4, **keys})


def test_an_episode_has_a_step_for_each_report():
    environment = Scenario(mechanism=Quota, questions=3, population=TRUTHFUL).environment()
    environment.reset(seed=0)
    steps = [environment.step([0, 1, 0, report]) for report in (0, 0, 0.1, 0.2, -0.3)]
    assert [step[2] for step in steps] == [False] * 4 + [True]
    assert len({float(step[0][-1]) for step in steps[1:4]}) == 3  # a new observation each time
    draws = environment._episodes._draws
    errors = (tensor([0.5, 1, -1.5]) - draws.truth[0]) ** 2
    effort = environment._episodes.encoding.effort(tensor([[0, 1, 0, 0]]))
    cost = draws.types[0, 0] * effort**2 / 2
    assert steps[-1][1] == pytest.approx(float(4 - 2 * errors.mean() - 0.54 - cost))
