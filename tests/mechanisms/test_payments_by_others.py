"""The rules that pay a whole market at once, against values worked out by hand."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
from support import ROOT, game_of, tensor

from cope_abm import Contracts, InputError, Scenario

NAMES = ["contest", "relative-score", "output-agreement", "cope-spot-check", "cope-peer"]


def paid(game, reports, truth, verified=True, contracts=None):
    """One market's payments. A report of None is an agent who declined."""
    accepted = torch.tensor([[report is not None for report in reports]])
    sent = tensor([[report or 0.0 for report in reports]])
    if contracts is None:
        contracts = game.contracts(torch.full_like(sent, 0.5))
    outcome = tensor([[truth]]), torch.tensor([[verified]])
    return game.batch_payments(contracts, accepted, sent[..., None], *outcome)[0].tolist()


def step(name, markets=1 << 15, **settings):
    market = Scenario(name, population=[{"agent": "truthful"}], **settings).market()
    market.markets = markets
    market.step()
    return market.round


@pytest.mark.parametrize(
    ("reports", "expected"),
    [
        ([1.0, 0.4, -1.0], [0, 6, 0]),
        ([0.5, -0.5, 2.0], [3, 3, 0]),
        ([None, 9.0, None], [0, 6, 0]),  # the decliners' stand-in would be closer
        ([None, None, None], [0, 0, 0]),
    ],
)
def test_a_contest_pays_the_closest_who_entered(reports, expected):
    assert paid(game_of(mechanism={"name": "contest", "prize": 6}), reports, 0) == expected


def test_rounding_decides_no_contest():
    assert paid(game_of(mechanism={"name": "contest", "prize": 6}), [0.3, 0.5], 0.4) == [3, 3]


def test_relative_score_by_hand():
    game = game_of(mechanism={"name": "relative-score", "fee": 1, "penalty": 2})
    # The losses are 0, 1 and 4, and the others' means 2.5, 2 and 0.5.
    assert paid(game, [1.0, 2.0, None, 3.0], 1) == pytest.approx([6, 3, 0, -6])
    assert paid(game, [None, 7.0], 1) == [0, 1]


def test_relative_scores_add_up_to_the_fees():
    assert step("relative-score", 256).payments.sum(1).numpy() == pytest.approx(5 * 0.2)


@pytest.mark.parametrize("truth", [0, 50])
def test_output_agreement_by_hand(truth):
    game = game_of(mechanism={"name": "output-agreement", "fee": 1, "penalty": 2})
    # The others' means are 3, 2.5 and 1.5.
    assert paid(game, [1.0, 2.0, None, 4.0], truth) == pytest.approx([-7, 0.5, 0, -11.5])
    assert paid(game, [None, 7.0], truth) == [0, 1]


def terms(*efforts):
    """Fee 1, penalty 2 and bonus 3 for these efforts."""
    effort = tensor([efforts])
    return Contracts(effort, *(torch.full_like(effort, term) for term in (1, 2, 3)))


def test_a_spot_check_by_hand():
    game = game_of(mechanism="cope-spot-check", verification=0.25)
    assert paid(game, [1.0, 3.0], 1, True, terms(1, 1)) == [4, 4 - 2 * 4 / 0.25]
    assert paid(game, [1.0, 3.0], 1, False, terms(1, 1)) == [4, 4]


def test_peers_by_hand():
    game = game_of(mechanism="cope-peer", verification=0.5)
    assert paid(game, [1.0, 3.0], 1, True, terms(1, 3)) == [4, -4]
    # The first is scored against z = 4·3/3 with noise 1/3, the second against z = 2 with noise 1.
    # The third was asked for no effort, so its report is no evidence.
    due = paid(game, [1.0, 3.0, 99.0, None], 1, False, terms(1, 3, 0, 5))
    assert due[:2] == pytest.approx([4 - 2 * (9 - 1 / 3), 4 - 2 * (1 - 1)])
    assert paid(game, [1.0, None], 1, False, terms(1, 3)) == [1, 0]


@pytest.mark.parametrize("name", ["cope-spot-check", "cope-peer"])
@pytest.mark.parametrize(
    "signal", [{"mean": 2, "variance": 3, "shared_variance": 0.5}, {"name": "poisson"}]
)
def test_truthful_agents_earn_their_fee_on_average(name, signal):
    one = step(name, 1 << 16, verification=0.3, types={"low": 0.4, "high": 0.6}, signal=signal)
    surplus = (one.payments - one.contracts.fee).mean(1)
    assert abs(surplus.mean()) < 4 * surplus.std() / len(surplus) ** 0.5
    assert surplus.std() / len(surplus) ** 0.5 < 0.02 * one.contracts.bonus.mean()


def test_base_pay_goes_to_everyone_and_the_shortcut_stays():
    plain = game_of(agents=3, cost="linear")
    game = game_of(agents=3, cost="linear", mechanism={"name": "cope-peer", "base": 0.05})
    bids, seats = tensor([[0.1, 0.3, 0.8]]), torch.zeros(1, dtype=torch.long)
    fees = game.contracts(bids).fee
    assert (fees - plain.contracts(bids).fee).numpy() == pytest.approx(0.05)
    offered = game.mechanism.offers(bids[:, 0], bids[:, 1:], seats)
    assert float(offered.fee) == pytest.approx(float(fees[0, 0]))


def test_an_agent_without_peers_is_warned_of():
    assert Scenario("cope-peer").warnings() == ()
    assert "without a peer" in Scenario("cope-peer", cost="linear").warnings()[-1]


@pytest.mark.parametrize("name", [*NAMES, "accuracy-bonus"])
def test_defaults_follow_the_units(name):
    # With x in units 10 times smaller and money in cents, quadratic types grow by 100·10⁴.
    usual = step("cope", 64, mechanism=name)
    scaled = step("cope", 64, mechanism=name, types={"high": 1e6}, signal={"variance": 100})
    assert usual.contracts.hired.all()
    np.testing.assert_allclose(scaled.efforts * 100, usual.efforts, rtol=1e-6)
    np.testing.assert_allclose(scaled.payments / 100, usual.payments, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("name", [*NAMES, "accuracy-bonus"])
@pytest.mark.parametrize("settings", [{"agents": 1}, {"cost": "linear", "types": {"high": 50}}])
def test_lone_and_idle_markets_are_paid(name, settings):
    assert step("cope", 64, mechanism=name, **settings).payments.isfinite().all()


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"mechanism": "cope-spot-check", "verification": 0}, "verification above 0"),
        ({"mechanism": "contest", "verification": 0.9}, "needs the truth"),
        ({"mechanism": "relative-score", "verification": 0}, "needs the truth"),
        ({"mechanism": "accuracy-bonus", "verification": 0.5}, "needs the truth"),
        ({"mechanism": "cope-peer", "signal": {"loss": "absolute"}}, "squared loss only"),
        ({"mechanism": {"name": "cope-peer", "base": -1}}, "base must be at least 0"),
        ({"mechanism": {"name": "contest", "prize": 0}}, "prize must be above 0"),
        ({"mechanism": {"name": "relative-score", "effort": -1}}, "effort must be above 0"),
        ({"mechanism": {"name": "output-agreement", "penalty": -1}}, "penalty at least 0"),
    ],
)
def test_settings_that_make_no_sense_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        Scenario(**settings)


@pytest.mark.parametrize("name", [*NAMES, "accuracy-bonus"])
def test_a_copy_that_imports_only_public_names_plays_alike(name):
    source = (ROOT / f"cope_abm/mechanisms/{name.replace('-', '_')}.py").read_text(encoding="utf-8")
    Path("mine.py").write_text(
        re.sub(r"from cope_abm\S*", "from cope_abm", source), encoding="utf-8"
    )
    copied = step("cope", 64, mechanism=f"mine.py:{name.title().replace('-', '')}")
    assert torch.equal(copied.payments, step("cope", 64, mechanism=name).payments)
