"""Users' agents who treat the questions of a batch unlike, and the Mesa model that shows them."""

import pytest
import torch
from batch_rules import ALIKE, Posted, squared_errors
from support import slow

from cope_abm import Bidder, InputError, Market, Scenario


class FirstIsChecked(Posted):
    def batch_payments(self, contracts, accepted, reports, truth, verified):
        return contracts.fee - contracts.penalty * squared_errors(reports, truth)[..., 0]


class Focused(Bidder):
    """Works on the first question only, and repeats its answer on the others."""

    def batch_effort(self, types, contracts):
        return contracts.effort[..., None] * torch.eye(self.game.economy.questions)[0]

    def batch_report(self, types, contracts, efforts, observations):
        return self.signal.estimate(efforts, observations)[..., :1].expand_as(observations)


def scenario(agent=Focused, mechanism=FirstIsChecked, **keys):
    crowd = [{"agent": agent}]
    return Scenario(
        mechanism=mechanism, agents=2, questions=3, types=ALIKE, population=crowd, **keys
    )


def stepped(*given, **keys):
    market = scenario(*given, **keys).market()
    market.step()
    return market.round


def test_a_round_shows_every_question():
    played = stepped()
    assert played.batch.efforts[:, 0, 0].tolist() == [1, 0, 0]
    assert played.costs.numpy() == pytest.approx(0.25 / 3, rel=1e-3)
    table = played.frame(all_questions=True).query("market == 5 and agent == 1")
    assert table["question"].tolist() == [0, 1, 2]
    assert table["observation"].isna().tolist() == [False, True, True]
    assert table["report"].tolist() == pytest.approx([table["observation"].iloc[0] / 2] * 3)
    assert table["truth"].tolist() == played.batch.truth[:, 5].tolist()
    assert len(played.frame()) == 2 * 2048


@pytest.mark.parametrize(("enforced", "efforts"), [("effort", [1, 1, 1]), ("report", [1, 0, 0])])
def test_an_enforced_decision_binds_the_whole_batch(enforced, efforts):
    played = stepped(enforced=[enforced])
    assert played.batch.efforts[:, 0, 0].tolist() == efforts
    assert played.batch.reports.equal(played.estimates) == (enforced == "report")


@pytest.mark.parametrize(
    ("mechanism", "gain"),
    [
        slow(FirstIsChecked, 1 / 6),  # two thirds of the cost of 1/4
        (Posted, 1 / 6 - 2 * 2 / 3),  # and there two errors of 3/2 in place of 1/2
    ],
)
def test_a_stress_test_plays_all_its_questions(mechanism, gain):
    keys = {"audit": {"effort": 0.1}, "stress": {"trials": 16384}}
    table = scenario("truthful", mechanism, **keys).stress([Focused]).table
    assert table["gain"].item() == pytest.approx(gain, rel=0.03)


def test_the_audit_of_a_run_judges_the_whole_batch():
    """Under the plain score, working as asked on all three gains back what `Focused` loses."""
    run = scenario(mechanism=Posted, audit={"effort": 0.2}, evaluation={"trials": 1024}).run()
    assert run.summary["regret"]["mean"] == pytest.approx(4 / 3 - 1 / 6, rel=0.05)
    assert run.truthful is False


@pytest.mark.parametrize("method", ["batch_effort", "batch_report"])
def test_a_result_without_an_axis_of_questions_is_refused(method):
    flat = type("Flat", (Bidder,), {method: lambda self, types, *_: types})
    with pytest.raises(InputError, match=rf"Flat\.{method}.*shape"):
        stepped(flat)


def test_a_subclass_of_the_model_is_built_from_a_scenario():
    class Counting(Market):
        def __init__(self, scenario):
            super().__init__(scenario, markets=8)
            self.paid = []

        def step(self):
            super().step()
            self.paid.append(self.round.payments)

    own, plain = Counting(scenario()), Market(scenario(), markets=8)
    own.step()
    plain.step()
    assert (own.steps, len(own.paid)) == (1, 1)
    assert own.paid[0].equal(plain.round.payments)
