"""Events and quantiles, against SciPy and against values that were found by quadrature."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, special, stats
from support import tensor

from cope_abm.economy.demand import demand, is_convex
from cope_abm.economy.events import event
from cope_abm.economy.gaussian import gaussian
from cope_abm.economy.signals import check_signal


def mean_over_beliefs(function, chance, effort):
    def given(x):
        def integrand(z):
            odds = special.logit(chance) + effort * (x - 0.5) + effort**0.5 * z
            return function(special.expit(odds), special.expit(-odds)) * stats.norm.pdf(z)

        return integrate.quad(integrand, -12, 12, epsabs=0, epsrel=1e-10, limit=200)[0]

    return (1 - chance) * given(0) + chance * given(1)


@pytest.mark.parametrize(
    ("chance", "loss", "risks"),
    [
        (0.5, "squared", [0.198986, 0.112400]),
        (0.1, "squared", [0.080651, 0.052984]),
        (0.5, "log", [0.581726, 0.356316]),
        (0.1, "log", [0.282341, 0.183063]),
    ],
)
def test_the_risk_has_its_known_values(chance, loss, risks):
    assert event(chance, loss).risk(tensor([1, 4])).numpy() == pytest.approx(risks, abs=1e-6)


@pytest.mark.parametrize(("chance", "effort"), [(0.5, 0), (0.3, 0.01), (1e-4, 9), (0.97, 60)])
def test_the_risk_and_its_drop_agree_with_scipy(chance, effort):
    brier, log = event(chance), event(chance, "log")
    for found, function in [
        (brier.risk, lambda p, q: p * q),
        (brier.risk_drop, lambda p, q: (p * q) ** 2),
        (log.risk, lambda p, q: special.entr(p) + special.entr(q)),
        (log.risk_drop, lambda p, q: p * q / 2),
    ]:
        known = mean_over_beliefs(function, chance, effort)
        assert float(found(tensor(effort))) == pytest.approx(known, rel=1e-6)


@pytest.mark.parametrize("effort", [1e-6, 0.3, 2, 20, 80])
@pytest.mark.parametrize("chance", [0.5, 0.001])
def test_the_nodes_of_the_observation_integrate_a_score_after_any_effort(chance, effort):
    seen, weights = event(chance).observation_nodes(tensor(effort), 3)
    belief = event(chance).estimate(tensor(effort), seen)
    known = [1, chance, mean_over_beliefs(lambda p, q: p * q, chance, effort)]
    found = [float((weights * x).sum()) for x in (1, belief, belief * (1 - belief))]
    assert found == pytest.approx(known, rel=2e-4)


def test_the_brier_risk_is_convex_only_for_chances_near_even():
    """At q = 0, h″ has the sign of 6π(1 − π) − 1, whose roots are 0.2113 and 0.7887."""
    assert [is_convex(event(p)) for p in (0.205, 0.215, 0.785, 0.795)] == [False, True, True, False]
    assert is_convex(event(0.001, "log"))


@pytest.mark.parametrize("exponent", [1, 1.3, 2])
@pytest.mark.parametrize("chance", [0.5, 0.05, 0.001])
def test_the_demand_is_the_global_minimum_also_where_the_risk_is_not_convex(chance, exponent):
    signal, efforts = event(chance), tensor([0, *np.geomspace(1e-6, 200, 4000)])
    costs = signal.risk_drop(tensor(0)) * tensor(np.geomspace(1e-3, 300, 120))

    def loss(effort):
        return signal.risk(effort) + costs * effort**exponent / exponent

    assert (
        loss(demand(signal, costs, exponent)) <= loss(efforts[:, None]).amin(0) * (1 + 1e-9)
    ).all()


@pytest.mark.parametrize(
    "signal",
    [event(0.2), event(0.7, "log"), gaussian(3, 2, "pinball", shared_variance=0.5, quantile=0.9)],
    ids=lambda signal: type(signal).__name__,
)
@given(st.lists(st.tuples(st.floats(0.01, 3), st.floats(-2, 2)), min_size=1, max_size=4))
def test_honest_reports_combine_to_the_report_from_all_the_evidence(signal, evidence):
    efforts, seen = tensor(evidence).T
    pooled = signal.estimate(efforts.sum(), efforts @ seen / efforts.sum())
    combined = signal.combine(efforts, signal.estimate(efforts, seen))
    assert float(combined) == pytest.approx(float(pooled), rel=1e-6, abs=1e-9)


def test_stated_risks_agree_with_the_signals_own_draws():
    for signal in (event(0.2), event(0.2, "log"), gaussian(loss="pinball", quantile=0.1)):
        assert check_signal(signal) is None


def test_certainty_keeps_the_log_loss_and_the_prediction_finite():
    signal, certain = event(0.3, "log"), tensor([0, 1])
    assert signal.loss(1 - certain, certain).numpy() == pytest.approx(-np.log(1e-15), rel=1e-3)
    assert float(signal.combine(tensor([1, 1]), certain)) == pytest.approx(0.7, rel=1e-2)


def test_under_the_pinball_loss_the_honest_report_is_a_quantile():
    """After the effort 3 and the observation 2, the truth is N(1.5, 0.25)."""
    signal, law = gaussian(loss="pinball", quantile=0.9), stats.norm(1.5, 0.5)
    effort, seen = tensor(3), tensor(2)
    assert float(signal.estimate(effort, seen)) == pytest.approx(law.ppf(0.9))
    for report in (0.4, 2.5):
        known = law.expect(lambda x, r=report: max(0.9 * (x - r), 0.1 * (r - x)))
        found = signal.expected_loss(effort, seen, tensor(report))
        assert float(found) == pytest.approx(known, rel=1e-6)
    slope = (signal.risk(effort - 1e-5) - signal.risk(effort + 1e-5)) / 2e-5
    assert float(signal.risk_drop(effort)) == pytest.approx(float(slope), rel=1e-6)
