import numpy as np
import pytest
import torch
from scipy import integrate, optimize
from support import BELL, BIMODAL, REFERENCE, contracts_of, game_of, tensor

from cope_abm import Scenario

TERMS = ("effort", "fee", "penalty", "bonus")
COSTS = ["linear", "quadratic", {"name": "power", "exponent": 3}]


def as_function(cost):
    """The same cost as a plain function, which has to go through the general solver."""
    p = {"linear": 1, "quadratic": 2}[cost] if isinstance(cost, str) else cost["exponent"]
    return lambda effort, types: types * effort**p / p


@pytest.mark.parametrize("general", [False, True])
@pytest.mark.parametrize("row", REFERENCE["contracts"])
def test_contracts_match_the_reference(row, general):
    settings = row["scenario"] | ({"cost": as_function(row["scenario"]["cost"])} if general else {})
    expected = np.array([row[term] for term in TERMS])
    assert contracts_of(row["bids"], **settings) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("cost", COSTS)
def test_the_general_solver_matches_the_closed_forms(cost):
    bids = tensor(np.random.default_rng(0).uniform(0.002, 1, (40, 4)))
    closed, general = (game_of(agents=4, cost=c).contracts(bids) for c in (cost, as_function(cost)))
    for a, b in zip(closed, general, strict=True):
        torch.testing.assert_close(a, b, rtol=0, atol=1e-8)


def test_the_general_solver_may_hire_nobody():
    # The first unit's virtual cost, γ = 2b, lies above its worth, −h′(0) = 1.
    assert not contracts_of([0.6, 0.9], cost=lambda q, t: t * (q + q**2 / 2)).any()


def test_a_cost_without_closed_form_matches_scipy():
    # C = θ(q + q²/2) and γ = 2b: whoever is hired has γ(1 + Q) = 1/(1 + ΣQ)².
    def efforts(bids):
        def supply(total):
            return np.maximum((1 + total) ** -2 / (2 * np.array(bids)) - 1, 0)

        return supply(optimize.brentq(lambda total: supply(total).sum() - total, 0, 100))

    def type_slope(bid):
        q = efforts([bid, 0.12, 0.9])[0]
        return q + q**2 / 2

    rent = integrate.quad(type_slope, 0.1, 1, limit=400, epsabs=1e-10)[0]
    effort, fee, *_ = contracts_of([0.1, 0.12, 0.9], cost=lambda q, t: t * (q + q**2 / 2))
    assert effort == pytest.approx(efforts([0.1, 0.12, 0.9]), abs=1e-8)
    assert fee[0] == pytest.approx(0.1 * type_slope(0.1) + rent, abs=1e-8)


@pytest.mark.parametrize(
    ("power", "types", "rate"),
    [(2, "uniform", lambda b: b), (1, {"name": "beta", "a": 2, "b": 1}, lambda b: b / 2)],
    ids=["curved in the type", "other law"],
)
def test_a_rent_that_takes_an_integral_matches_scipy(power, types, rate):
    # C = θᵏ·(q + q²/2), so the virtual cost is γ = bᵏ + k·bᵏ⁻¹·F/f.
    def efforts(bids):
        gamma = bids**power + power * bids ** (power - 1) * rate(bids)

        def supply(total):
            return np.maximum((1 + total) ** -2 / gamma - 1, 0)

        return supply(optimize.brentq(lambda total: supply(total).sum() - total, 0, 100))

    def work(bid):
        q = efforts(np.array([bid, 0.9, 0.22, 0.25]))[0]
        return q + q**2 / 2

    rent = integrate.quad(lambda b: power * b ** (power - 1) * work(b), 0.2, 1, limit=400)[0]
    game = game_of(agents=4, types=types, cost=lambda q, t: t**power * (q + q**2 / 2))
    direct = game.contracts(tensor([[0.2, 0.9, 0.22, 0.25]]))
    offered = game.offers(tensor([0.2, 0.8]), tensor([[0.9, 0.22, 0.25]]), torch.tensor([0]))
    assert direct.effort[0].numpy() == pytest.approx(efforts(np.array([0.2, 0.9, 0.22, 0.25])))
    assert float(direct.fee[0, 0]) == pytest.approx(0.2**power * work(0.2) + rent, abs=2e-4)
    assert offered.fee.flatten().tolist() == pytest.approx([float(direct.fee[0, 0]), 0])


@pytest.mark.parametrize(
    ("settings", "effort", "risk", "drop"),
    [
        # Linear cost, γ = 0.2, and −h′(Q) = γ.
        (
            {"signal": {"loss": "absolute"}},
            (0.2 * np.sqrt(2 * np.pi)) ** (-2 / 3) - 1,
            lambda q: np.sqrt(2 / np.pi / (1 + q)),
            0.2,
        ),
        ({"signal": {"name": "poisson"}}, np.sqrt(2 / 0.2) - 1, lambda q: 2 / (1 + q), 0.2),
    ],
)
def test_other_signals_by_hand(settings, effort, risk, drop):
    q, _, penalty, bonus = contracts_of([0.1, 0.8], cost="linear", **settings)[:, 0]
    assert (q, penalty, bonus) == pytest.approx((effort, 0.1 / drop, 0.1 / drop * risk(effort)))


@pytest.mark.parametrize("printed", [False, True])
def test_the_homogeneous_contract_by_hand(printed):
    # θ† = 1/4, N = 4: q† = (2 − 1)/4, β = (5/4)²/4, α = 1/16 + (5/4)/4, or with the stray q†.
    rule = {"name": "homogeneous", "assumed_cost": 0.25, "printed_alpha": printed}
    effort, fee, penalty, bonus = contracts_of([0.1, 0.2, 0.5, 1], cost="linear", mechanism=rule)
    assert (effort, penalty) == (pytest.approx(0.25), pytest.approx(25 / 64))
    assert fee + bonus == pytest.approx(1 / 16 + (5 / 64 if printed else 5 / 16))


def test_controls_and_auctions_by_hand():
    # At face value a bid of 1/4 is asked for (1/4)^(−1/2) − 1 = 1, and paid its cost.
    face_value = contracts_of([0.25, 0.5], cost="linear", mechanism="face-value")
    assert face_value[:, 0] == pytest.approx([1, 0.25, 1, 0.5])
    assert contracts_of([0.4, 0.3, 0.9], mechanism="first-price")[1].tolist() == [0, 0.3, 0]
    assert contracts_of([0.4, 0.3, 0.9], mechanism="second-price")[1].tolist() == [0, 0.4, 0]


@pytest.mark.parametrize("mechanism", ["cope", "cope-ironed", "face-value"])
@pytest.mark.parametrize("cost", [*COSTS, as_function("quadratic")])
@pytest.mark.parametrize("types", ["uniform", BELL, {"name": "beta", "a": 2, "b": 2}])
def test_extreme_bids_stay_finite(mechanism, cost, types):
    game = game_of(agents=3, mechanism=mechanism, cost=cost, types=types)
    bids = tensor([[0, 0, 0], [1, 1, 1], [0, 1e-300, 1], [1e-12, 0.5, 1]])
    assert all(term.isfinite().all() for term in game.contracts(bids))


@pytest.mark.parametrize("mechanism", ["cope", "cope-ironed", "homogeneous", "second-price"])
@pytest.mark.parametrize("cost", COSTS)
def test_the_shortcut_for_one_bidder_agrees_with_the_contracts(mechanism, cost):
    game = game_of(agents=4, mechanism=mechanism, cost=cost, types=BELL)
    bids = tensor(np.random.default_rng(1).uniform(0, 1, (30, 4)))
    offers = game.offers(bids[:, 0], bids[:, 1:], torch.zeros(30, dtype=torch.long))
    for one, everyone in zip(offers, game.contracts(bids), strict=True):
        torch.testing.assert_close(one.diagonal(), everyone[:, 0], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("cost", COSTS)
def test_ironing_changes_nothing_for_uniform_types(cost):
    plain, ironed = (
        contracts_of([0.3, 0.25, 0.9], mechanism=name, cost=cost, types={"low": 0.1})
        for name in ("cope", "cope-ironed")
    )
    assert (plain == ironed).all()


def test_what_cope_needs_is_checked():
    assert Scenario(cost="linear").warnings() == ()
    assert Scenario(mechanism="cope-ironed", cost="linear", types=BIMODAL).warnings() == ()
    bell, repair = Scenario("bell-curve").warnings()
    assert "penalty that does not rise" in bell
    assert "cope-ironed" in repair
    assert "virtual cost" in Scenario(types=BIMODAL).warnings()[0]
