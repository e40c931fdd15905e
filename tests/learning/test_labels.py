"""Learning on labels: the gradients against formulas, and where the learners end."""

import numpy as np
import pytest
import torch
from known_regret.labels import PassMark
from label_worlds import SUITED, labelling
from scipy import stats
from support import BRIEF, slow, tensor
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from cope_abm import PayoffEvaluator, load_run

TRUTHFUL = [{"agent": "truthful"}]
PASS_MARK = {"name": PassMark, "effort": 1.5, "fee": 0.0, "reward": 1.0, "mark": 8}


def test_the_gradients_of_pay_that_is_not_linear():
    """A label is right with p = (1 − f)·s + f·(1 − s), for a flip f and s = 0.8 when seen.

    The chance of 8 right in 10 has the slope 10·Binomial(7; 9, p) in p, and ∂s/∂q = 0.08.
    """
    market = labelling(
        "even", "gold", mechanism=PASS_MARK, verification=1, enforced=[], population=TRUTHFUL
    ).market()
    effort, flip = tensor(1.5).requires_grad_(), tensor(0.1).requires_grad_()

    def chances(types, contracts, effort, seen):
        one = seen * (1 - flip) + (1 - seen) * flip
        return torch.stack([1 - one, one], -1)

    payoff = PayoffEvaluator(market.leaders[0], 8192, np.random.default_rng(0))
    earned = payoff(effort=lambda *_: effort, report=chances).mean()
    earned.backward()
    slope = 10 * stats.binom.pmf(7, 9, 0.74)
    assert earned.item() == pytest.approx(stats.binom.sf(7, 10, 0.74), rel=0.02)
    assert float(effort.grad) == pytest.approx(slope * 0.8 * 0.08, rel=0.05)
    assert float(flip.grad) == pytest.approx(slope * -0.6, rel=0.05)


def test_learners_start_far_from_honesty_and_differently_for_each_seed():
    def start(seed):
        market = labelling("confused", "gold", seed=seed, questions=1).market()
        market.step()
        return float((market.round.reports == market.round.observations).double().mean())

    shares = [start(seed) for seed in range(6)]
    assert (max(shares) < 0.7, np.std(shares) > 0.03) == (True, True)


@pytest.mark.slow
def test_a_run_says_and_shows_where_it_ended_and_opens_again():
    run = labelling("skewed", "agreement", audit={"effort": 0.1}, training={"samples": 0.1}).run()
    assert run.summary["labels"]["ending"] == "one-label"
    assert "All end on one label" in run.summary["explanation"]
    assert (run.converged, run.truthful, run.summary["finding"]) == (True, False, "no-equilibrium")
    board = EventAccumulator(str(run.folder)).Reload()
    assert board.Images("strategies")
    assert board.Scalars("payoff/agent")[-1].value == pytest.approx(1, abs=1e-4)
    shown = load_run(run.folder).figures["strategies"].axes[3].images[0].get_array()
    assert np.array(run.summary["labels"]["map"]) == pytest.approx(np.array(shown).T)


def test_a_checkpoint_holds_all_that_a_learner_has_learned():
    first, second = (
        labelling("confused", "serum", enforced=[], seed=seed, **BRIEF).market() for seed in (0, 1)
    )
    first.leaders[0].learn(0, np.random.default_rng(0))
    second.leaders[0].restore(first.leaders[0].state())
    for market in (first, second):
        market.leaders[0].learn(0.1, np.random.default_rng(1))
    states = [market.leaders[0].state() for market in (first, second)]
    assert all(value.equal(states[1][key]) for key, value in states[0].items())


@pytest.mark.slow
def test_output_agreement_ends_on_one_label_and_correlated_agreement_never_does():
    agreement, correlated = (
        labelling("skewed", rule).run() for rule in ("agreement", "correlated")
    )
    assert agreement.summary["labels"]["ending"] == "one-label"
    assert correlated.summary["labels"]["ending"] in ("honest", "relabelled")
    assert (agreement.converged, correlated.converged) == (True, True)
    assert correlated.truthful == (correlated.summary["labels"]["ending"] == "honest")


@pytest.mark.slow
def test_near_truthful_learners_keep_the_known_equilibrium_of_effort():
    start = {"start": "near-truthful"}
    run = labelling("even", "correlated", enforced=[], types=SUITED, training=start).run()
    assert run.truthful


@pytest.mark.slow
@pytest.mark.parametrize(("world", "ending"), [("even", "honest"), ("skewed", "one-label")])
def test_under_a_pass_mark_learners_find_the_best_map(world, ending):
    run = labelling(world, "gold", mechanism=PASS_MARK, verification=1).run()
    assert run.summary["labels"]["ending"] == ending
    assert run.converged


@pytest.mark.slow
def test_work_that_pays_only_with_another_map_is_found():
    """Below an attention of 0.8 the rare label is best ignored, so no slope leads to work."""
    cheap = {"low": 0.0002, "high": 0.0004}
    run = labelling("skewed", "gold", enforced=[], types=cheap, verification=1).run()
    assert run.summary["labels"]["ending"] == "honest"
    assert run.markets["effort"].min() > 4


@pytest.mark.parametrize(("world", "ending"), [slow("even", "honest"), slow("skewed", "one-label")])
def test_the_textbook_learner_learns_labels_too(world, ending):
    settings = {"population": [{"agent": "adam"}], "training": {"attempts": 1}, "verification": 1}
    assert labelling(world, "gold", **settings).run().summary["labels"]["ending"] == ending


def test_an_rl_agent_can_send_each_label():
    environment = labelling(
        "confused", "gold", verification=1, questions=1, population=TRUTHFUL
    ).environment(4096)
    paid = []
    for action in (-1, 0, 1):
        environment.reset(seed=0)
        for _ in range(3):
            _, rewards, *_ = environment.step(np.tile([0, 1, 0, action], (4096, 1)))
        paid.append(rewards.mean())
    assert paid == pytest.approx([0.25, 0.25, 0.5], abs=0.01)
