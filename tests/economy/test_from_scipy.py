"""SciPy's distribution objects as type laws."""

import numpy as np
import pytest
from scipy import stats
from support import BRIEF, contracts_of, game_of, tensor

from cope_abm import InputError, Scenario, load_run


class Parabola(stats.rv_continuous):
    def _pdf(self, x):
        return 3 * x**2


class Step(stats.rv_continuous):
    def _pdf(self, x):
        return np.where(x < 0.2, 3.0, 0.5)


class Pole(stats.rv_continuous):
    def _pdf(self, x):
        return 0.5 / np.sqrt(x)


class PowerLaw(stats.rv_continuous):
    def _cdf(self, x, power):
        return x**power

    def _pdf(self, x, power):
        return power * x ** (power - 1)


BINS = stats.rv_histogram(([1, 3, 0, 2], [0.1, 0.2, 0.5, 0.6, 1.0]), density=False)
ROUNDED = stats.truncnorm(-0.35 / 0.3, 0.65 / 0.3, loc=0.35, scale=0.3)
LAWS = {
    "rounded": ROUNDED,
    "not-frozen": stats.uniform,
    "histogram": BINS,
    "moved-histogram": BINS(loc=1, scale=20),
    "own-density": Parabola(a=0, b=1),
    "own-with-a-pole": Pole(a=0, b=1),
    "own-with-a-name-of-scipys": PowerLaw(a=0, b=1, name="powerlaw")(0.5, loc=2, scale=3),
    "newer-object": stats.truncate(stats.Normal(mu=0.3, sigma=0.05), 0, 1),
}


@pytest.mark.parametrize("law", LAWS.values(), ids=LAWS)
def test_the_law_keeps_scipys_numbers(law):
    assert ROUNDED.support()[0] < 0
    ours = game_of(types=law).economy.types
    assert (ours.low, ours.high) == pytest.approx(law.support())
    types = ours.at(tensor([1e-4, 0.05, 0.27, 0.33, 0.4]))
    assert ours.cdf(types).numpy() == pytest.approx(law.cdf(types.numpy()), rel=1e-4)
    rate = law.cdf(types.numpy()) / law.pdf(types.numpy())
    assert ours.rent_rate(types).numpy() == pytest.approx(rate, rel=2e-3)


def test_a_density_may_jump():
    law = game_of(types=Step(a=0, b=1)).economy.types
    assert law.cdf(tensor([0.1, 0.6])).tolist() == pytest.approx([0.3, 0.8], abs=2e-4)


def test_a_table_gives_the_contracts_of_the_exact_law_and_no_false_warning():
    bids, own = [1e-9, 0.3, 0.8], Parabola(a=0, b=1)
    exact = contracts_of(bids, types={"name": "beta", "a": 3, "b": 1})
    np.testing.assert_allclose(contracts_of(bids, types=own), exact, rtol=1e-6)
    assert Scenario(types=own, cost="linear").warnings() == ()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["histogram", "own-density"])
def test_the_law_survives_a_run_folder_and_a_sweep(name):
    scenario = Scenario(mechanism="cope-ironed", types=LAWS[name], **BRIEF)
    stored = load_run(scenario.run("run").folder).market().game.economy.types
    assert float(stored.cdf(tensor(0.4))) == pytest.approx(LAWS[name].cdf(0.4))
    swept = scenario.sweep({"agents": [5]}, task="evaluate", out="sweep", workers=1)
    here = scenario.replace(seed=int(swept.table["seed"][0])).evaluate()
    assert swept.table["payments"][0] == pytest.approx(here["payments"])


def test_an_unbounded_law_is_cut():
    law = game_of(types={"distribution": stats.Normal(), "low": 1, "high": 2}).economy.types
    assert float(law.cdf(tensor(1.4))) == pytest.approx(stats.truncnorm(1, 2).cdf(1.4))


@pytest.mark.parametrize(
    ("law", "message"),
    [
        (stats.Normal(), "unbounded"),
        (stats.beta, "call it with them first"),
        (stats.binom(4, 0.5), "must be continuous"),
    ],
)
def test_what_is_no_bounded_continuous_law_is_refused(law, message):
    with pytest.raises(InputError, match=message):
        Scenario(types=law)


@pytest.mark.parametrize(
    ("types", "message"),
    [
        ({"name": "histogram", "edges": [0, 1], "weights": [1, 1]}, "one entry more"),
        ({"name": "histogram", "edges": [0, 2, 1], "weights": [1, 1]}, "must rise"),
        ({"name": "histogram", "edges": [0, 1], "weights": [0]}, "not all be 0"),
        ({"name": "tabulated", "types": [0, 1, 2], "levels": [0, 2, 1]}, "without falling"),
    ],
)
def test_a_faulty_table_is_refused(types, message):
    with pytest.raises(InputError, match=message):
        Scenario(types=types)
