import numpy as np
import pytest
import torch
from scipy import integrate, optimize, stats
from support import BELL, BIMODAL, game_of, tensor

from cope_abm import InputError, Scenario, Signal
from cope_abm.economy.demand import demand
from cope_abm.economy.gaussian import Gaussian, GaussianAbsolute
from cope_abm.economy.numerics import poisson_quantile
from cope_abm.economy.poisson import Poisson

LAWS = [
    ({"name": "uniform", "low": 2, "high": 5}, lambda x: 1.0),
    (BELL, lambda x: np.exp(-(((x - 0.5) / 0.15) ** 2) / 2)),
    ({"name": "beta", "a": 2, "b": 3, "low": 1, "high": 3}, lambda x: (x - 1) * (3 - x) ** 2),
    ({"name": "exponential", "rate": 3}, lambda x: np.exp(-3 * x)),
    (BIMODAL, lambda x: stats.norm.pdf(x, 0.2, 0.05) + stats.norm.pdf(x, 0.7, 0.1)),
    (
        {"name": "scipy", "distribution": "lognorm", "s": 0.5, "low": 0.2, "high": 3},
        stats.lognorm(0.5).pdf,
    ),
    (stats.triang(0.3), stats.triang(0.3).pdf),
]


@pytest.mark.parametrize(("part", "shape"), LAWS)
def test_laws_agree_with_the_quadrature_of_their_density(part, shape):
    law = game_of(types=part).economy.types
    total = integrate.quad(shape, law.low, law.high, limit=200)[0]
    types = law.at(tensor([0.05, 0.3, 0.62, 0.9]))
    mass = np.array([integrate.quad(shape, law.low, x)[0] for x in types.tolist()]) / total
    density = np.array([shape(x) for x in types.tolist()]) / total
    assert law.cdf(types).numpy() == pytest.approx(mass, rel=1e-6)
    assert law.rent_rate(types).numpy() == pytest.approx(mass / density, rel=1e-6)
    assert law.ppf(tensor(mass)).numpy() == pytest.approx(types.numpy(), abs=1e-4)


@pytest.mark.parametrize(
    ("signal", "prior", "observe", "loss"),
    [
        (Gaussian(3, 4), stats.norm(3, 2), lambda x, rng: rng.normal(x, 2**-0.5), np.square),
        (GaussianAbsolute(3, 4), stats.norm(3, 2), lambda x, rng: rng.normal(x, 2**-0.5), np.abs),
        (
            Poisson(3, 2),
            stats.gamma(3, scale=0.5),
            lambda x, rng: rng.poisson(2 * x) / 2,
            np.square,
        ),
    ],
)
def test_risk_is_the_simulated_loss_of_the_estimate(signal, prior, observe, loss):
    rng = np.random.default_rng(0)
    truth = prior.rvs(400_000, random_state=rng)
    estimate = signal.estimate(tensor(2.0), tensor(observe(truth, rng))).numpy()
    assert float(signal.risk(tensor(2.0))) == pytest.approx(loss(truth - estimate).mean(), rel=0.01)


@pytest.mark.parametrize("effort", [0.1, 2.0, 50.0])
def test_even_quantiles_give_the_counts_their_chances(effort):
    rng, u = np.random.default_rng(0), tensor((np.arange(4096) + 0.5) / 4096)
    simulated = rng.poisson(effort * rng.gamma(3, 0.5, 400_000))
    counts = (effort * Poisson(3, 2).marginal_observation(tensor(effort), u, u)).round()
    assert stats.ks_2samp(counts.numpy(), simulated).statistic < 0.003


def test_combined_reports_give_the_posterior_mean_of_all_observations():
    # μ = 3, τ = 1/4; y = 5 at effort 1 and y = 2 at effort 3: (3/4 + 5 + 6)/(1/4 + 4).
    signal, efforts = Gaussian(3, 4), tensor([1, 3, 0])
    reports = signal.estimate(efforts, tensor([5, 2, 99]))
    assert float(signal.combine(efforts, reports)) == pytest.approx(11.75 / 4.25)


@pytest.mark.parametrize(
    "signal", [Gaussian(0, 2), GaussianAbsolute(0, 2), GaussianAbsolute(0, 2, 1)]
)
@pytest.mark.parametrize("power", [1, 1.5, 2, 3])
def test_demand_minimises_risk_plus_cost(signal, power):
    for price in (0.01, 0.3, 50):
        best = optimize.minimize_scalar(
            lambda q, price=price: float(signal.risk(tensor(q))) + price * q**power / power,
            bounds=(0, 100),
            options={"xatol": 1e-10},
        )
        assert float(demand(signal, tensor(price), power)) == pytest.approx(best.x, abs=1e-5)


@pytest.mark.parametrize("power", [1.05, 1.1, 1.5])
@pytest.mark.parametrize("price", [3, 1e3, 1e9])
def test_the_least_demand_still_equates_marginal_cost_and_gain(price, power):
    """COPE's penalty is that ratio, so an error here would let costly types gain."""
    effort = float(demand(Gaussian(0, 0.5), tensor(price), power))
    assert price * effort ** (power - 1) * (2 + effort) ** 2 == pytest.approx(1, rel=1e-8)


@pytest.mark.parametrize(
    ("cost", "message"),
    [
        (lambda q, t: t * q.sqrt(), "convex"),
        (lambda q, t: t * q**2 + 1, "0 at effort 0"),
        (lambda q, t: q**2 / (1 + t), "rise with the type"),
        (lambda q, t: torch.tensor(np.square(q.numpy())), "PyTorch"),
    ],
)
def test_a_cost_that_the_solver_cannot_handle_is_refused(cost, message):
    with pytest.raises(InputError, match=message):
        Scenario(cost=cost)


def test_a_signal_whose_risk_contradicts_its_draws_is_refused():
    class Boastful(Gaussian):
        def risk(self, effort):
            return super().risk(effort) / 2

    with pytest.raises(InputError, match=r"Boastful\.risk"):
        Scenario(signal=Boastful)


def test_poisson_quantiles_are_scipys():
    rng = np.random.default_rng(0)
    u, mean = stats.norm.cdf(rng.uniform(-6, 6, (50, 1))), 10 ** rng.uniform(-12, 4, 200)
    assert (poisson_quantile(u, mean) == stats.poisson.ppf(u, mean)).all()


@pytest.mark.parametrize(("kind", "loss"), [(Gaussian, np.square), (GaussianAbsolute, np.abs)])
def test_a_shared_error_widens_the_truth_and_not_x(kind, loss):
    # y = 5 at effort 3/4 leaves x ~ N(4.5, 1), and so the truth N(4.5, 1 + 3).
    signal, known, truth = kind(3, 4, 3), (tensor(0.75), tensor(5.0)), stats.norm(4.5, 2)
    assert float(signal.posterior(*known, tensor(0.9))) == pytest.approx(stats.norm.ppf(0.9, 4.5))
    assert float(signal.forecast(*known, tensor(0.9))) == pytest.approx(truth.ppf(0.9))
    assert float(signal.risk(known[0])) == pytest.approx(truth.expect(lambda t: loss(t - 4.5)))
    at_six = truth.expect(lambda t: loss(t - 6))
    assert float(signal.expected_loss(*known, tensor(6.0))) == pytest.approx(at_six)
    nodes, weights = signal.posterior_nodes(*known, tensor(np.linspace(-6, 6, 2001)))
    assert float(weights.numpy() @ loss(nodes.numpy() - 6)) == pytest.approx(at_six, rel=1e-4)
    slope = signal.risk(tensor([0.7499, 0.7501])).diff() / 2e-4
    assert float(signal.risk_drop(known[0])) == pytest.approx(-float(slope))


def test_the_expected_loss_of_a_count_depends_on_the_count():
    # 4 events in exposure 2 leave Gamma(3 + 4, rate 2 + 2).
    expected = stats.gamma(7, scale=0.25).expect(lambda x: (x - 1) ** 2)
    known = tensor(2.0), tensor(2.0), tensor(1.0)
    assert float(Poisson(3, 2).expected_loss(*known)) == pytest.approx(expected)
    assert float(Signal.expected_loss(Poisson(3, 2), *known)) == pytest.approx(expected, rel=1e-4)
