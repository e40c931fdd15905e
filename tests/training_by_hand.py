"""Training without a run's audits and files, for tests of the learner alone."""

from cope_abm import Scenario
from cope_abm.experiments.training import train
from cope_abm.learning.schedule import attempt_length
from cope_abm.output.checkpoint import History
from cope_abm.runtime.generators import reproducible, stream


def trained(*base, **keys):
    """The market after one attempt, and the number of steps that it took."""
    scenario = Scenario(*base, **keys)
    market, history = scenario.market(), History()
    length = attempt_length(market, scenario.settings["training"]["steps"])
    train(market, scenario.settings["seed"], length, history, lambda: None, "Training")
    return market, history.step


def take_steps(learner, numbers, length=280):
    for number in numbers:
        with reproducible(number):
            learner.learn(number / length, stream(0, "test", number))


def played(market, markets=8192):
    (one,) = market.play(markets, stream(0, "test"))
    return one


def effort_and_slope(market):
    """Effort over the requested, and the least-squares slope of reports in the Bayes estimate."""
    play = played(market)
    estimates, reports = play.estimates[0, play.accepted], play.reports[play.accepted]
    effort = play.efforts.sum() / play.contracts.effort.sum()
    return float(effort), float(estimates @ reports / (estimates @ estimates))
