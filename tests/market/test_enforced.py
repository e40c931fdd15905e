"""`enforced` holds everyone to truthful play in a decision: the market, the audit, the learners."""

import pytest
from scipy import integrate, optimize
from support import assert_truthful

from cope_abm import Bidder, Scenario

DECISIONS = ["bid", "participation", "effort", "report"]


class Contrary(Bidder):
    def bid(self, types):
        return types / 2

    def accept(self, types, contracts):
        return types < 0.5

    def effort(self, types, contracts):
        return contracts.effort / 2

    def report(self, types, contracts, effort, observation):
        return observation + 1


@pytest.mark.parametrize("decision", DECISIONS)
def test_the_market_enforces_that_decision_and_no_other(decision):
    market = Scenario(enforced=[decision], population=[{"agent": Contrary}]).market()
    market.step()
    played, works = market.round, market.round.accepted
    kept = {
        "bid": played.bids.equal(played.types),
        "participation": works.equal(played.contracts.hired),
        "effort": played.efforts[works].equal(played.contracts.effort[works]),
        "report": played.reports[works].equal(played.estimates[0, works]),
    }
    assert kept == {name: name == decision for name in DECISIONS}


def homogeneous_regret(enforced):
    """For the assumed cost 0.5, five agents and τ = 1, a type earns π + S − K/(1 + q) − θq²/2."""
    asked = optimize.brentq(lambda q: 0.5 * q * (1 + 5 * q) ** 2 - 1, 0, 1)
    penalty = 0.5 * asked * (1 + asked) ** 2

    def regret(theta):
        def payoff(q):
            return asked**2 / 4 + penalty * (1 / (1 + asked) - 1 / (1 + q)) - theta * q**2 / 2

        best = optimize.brentq(lambda q: penalty / (1 + q) ** 2 - theta * q, 0, 1e6)
        earned = payoff(asked if "effort" in enforced else best)
        return (earned if "participation" in enforced else max(earned, 0)) - payoff(asked)

    return integrate.quad(regret, 0, 1, points=[0.5])[0]


@pytest.mark.parametrize("enforced", [["effort"], ["participation"], ["effort", "participation"]])
def test_the_audit_finds_the_regret_that_the_free_decisions_leave(enforced):
    audit = Scenario(mechanism="homogeneous", enforced=enforced).audit()
    assert audit.regret.mean == pytest.approx(homogeneous_regret(enforced), rel=0.02, abs=1e-12)
    assert not set(enforced) & set(audit.promises)
    assert "The scenario enforces" in audit.explanation


@pytest.mark.parametrize("enforced", [["bid"], ["effort"], DECISIONS])
def test_the_bell_curve_exploit_needs_both_a_false_bid_and_shirking(enforced):
    assert Scenario("bell-curve", enforced=enforced).audit().verdict == "no-gain-found"


def test_a_deviator_cannot_depart_from_an_enforced_decision():
    scenario = Scenario(enforced=["effort", "bid"], stress={"trials": 1024}, audit={"effort": 0.1})
    table = scenario.stress(["shirker", "shader", "herd"]).table
    assert table.loc[["shirker", "shader"], "gain"].tolist() == [0, 0]
    assert table.at["herd", "description"] == "reports nothing of what it saw"


@pytest.mark.slow
@pytest.mark.parametrize("decision", DECISIONS)
def test_learners_learn_the_rest(decision):
    summary = Scenario(enforced=[decision]).run().summary
    assert summary.get(f"{decision}_error") is None
    assert_truthful(summary | {f"{decision}_error": 0})


@pytest.mark.slow
def test_with_the_effort_enforced_learners_still_find_a_false_bid():
    run = Scenario("face-value", enforced=["effort"]).run()
    assert run.summary["finding"] == "no-equilibrium"
    assert (run.markets["bid"] - run.markets["type"]).mean() > 0.02
