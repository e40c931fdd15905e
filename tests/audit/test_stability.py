"""The multiplier of truthful play, against values derived by hand."""

import numpy as np
import pytest
from peer_rules import PAIR, PEERS
from scipy import optimize
from support import slow

from cope_abm import Contracts, Mechanism, Scenario
from cope_abm.audit.budget import Budget
from cope_abm.audit.stability import stability_of
from cope_abm.experiments.audit import truthful_agents


def stability(*base, **keys):
    (agent,) = truthful_agents(Scenario(*base, **keys)._setup)
    return stability_of(agent.payoff, 1e-6, Budget(markets=64), np.random.default_rng(0))


@pytest.mark.parametrize(
    "name", ["cope", "cope-linear", "accuracy-bonus", "cope-spot-check", "relative-score"]
)
def test_a_best_response_that_ignores_the_others(name):
    found = stability(name)
    assert (found.stable, found.direction) == (True, None)
    assert found.multiplier == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize("p", [slow(0.25), slow(0.7), 0.9])
def test_peers_feed_a_common_offset(p):
    # Five agents of the virtual cost ½ are each asked for the Q with Q·(1 + 5Q)² = 2.
    effort = optimize.brentq(lambda q: q * (1 + 5 * q) ** 2 - 2, 0, 1)
    found = stability("cope-peer", verification=p)
    assert found.multiplier == pytest.approx((1 - p) * (1 + effort) / effort, rel=0.02)
    assert found.stable is (p > 0.764)
    assert all(word in found.direction for word in ("offset", "all agents"))


def test_a_pair_drifts_apart():
    found = stability(**PAIR)
    assert (found.multiplier, found.stable) == (pytest.approx(2, rel=0.02), False)
    assert "opposite directions" in found.direction


@pytest.mark.slow
def test_a_multiplier_of_one_is_not_called_stable():
    found = stability(**PEERS | {"verification": 0.8})
    assert (found.multiplier, found.stable) == (pytest.approx(1, rel=0.02), None)
    assert "cannot tell" in str(found)


def test_rivals_who_follow_a_rule_do_not_move():
    crowd = [{"agent": "truthful", "count": 1}, {"agent": {"name": "shirker", "factor": 1}}]
    assert stability(**PEERS, population=crowd).multiplier == 0


@pytest.mark.parametrize(("pull", "multiplier"), [(0.6, 0.5), (1.8, 1.5)])
def test_bids_can_be_unstable_too(pull, multiplier):
    class Conforming(Mechanism):
        """Under linear cost it earns 2·pull·b·(the rival's bid − ½) − (b − θ)², and a constant.

        A shading s·θ(1 − θ) of the rival's moves that bid by s/6 on average, and every best bid by
        pull·s/6. By least squares, that is a shading of (1/6)/(1/30) times as much.
        """

        verifies_work = True

        def contracts(self, bids):
            fee = 2 - bids**2 + 2 * pull * bids * (bids.flip(1) - 0.5)
            return Contracts(2 * (1 - bids), fee, 0 * bids, 0 * bids)

    found = stability(mechanism=Conforming, cost="linear", agents=2)
    assert found.multiplier == pytest.approx(multiplier, rel=0.1)
    assert (found.stable, found.direction[:9]) == (multiplier < 1, "a shading")


@pytest.mark.slow
def test_the_audit_gives_it_unless_truthful_play_is_manipulable(cli):
    assert Scenario("face-value", audit={"effort": 0.1}).audit().to_dict()["stability"] is None
    assert "yes (multiplier 0.00)" in cli("audit", "cope").out
    result = Scenario(**PEERS, audit={"effort": 0.2}).audit()
    assert result.verdict == "no-gain-found"
    assert result.to_dict()["stability"]["multiplier"] == pytest.approx(1.5, rel=0.02)
    assert "Truthful play is unstable" in result.explanation
