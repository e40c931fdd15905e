"""The mean outcomes of a scenario, with no training."""

from dataclasses import replace

from cope_abm.audit.words.phrases import listed
from cope_abm.experiments.evaluation.best_responder import BestResponder
from cope_abm.experiments.evaluation.outcomes import Evaluation, evaluate_market
from cope_abm.market import Market
from cope_abm.market.evaluators import pays_by_others
from cope_abm.market.tally import Tally, hired_if_truthful
from cope_abm.runtime.generators import reproducible, stream
from cope_abm.runtime.progress import progress
from cope_abm.scenario.assembly import Setup

CHECKED_MARKETS = 1024  # on which best responses are compared with truthful play


def evaluate_play(market: Market, seed: int, trials: int, benchmark: bool = True) -> Evaluation:
    with reproducible(seed), progress("Playing markets", trials) as advance:
        rng = stream(seed, "evaluation")
        return evaluate_market(market, trials, rng, benchmark=benchmark, advance=advance)


def evaluate(setup: Setup, benchmark: bool = True) -> Evaluation:
    """The outcomes of truthful bids and best responses. Agents with a fixed rule keep it."""
    market = setup.market(setup.recast(BestResponder))
    result = evaluate_play(market, setup.spec.seed, setup.spec.evaluation.trials, benchmark)
    warnings = (*setup.warnings(), *_not_an_equilibrium(setup, market))
    return replace(result, warnings=warnings, assumes=_assumption(setup, market))


def _assumption(setup: Setup, market: Market) -> str:
    responds = [isinstance(agent, BestResponder) for agent in market.leaders]
    if not any(responds):
        return "Every agent follows a fixed rule, and is played as it is."
    verbs = {"participation": "accept", "effort": "work", "report": "report"}
    chosen = [verb for name, verb in verbs.items() if name not in setup.game.enforced]
    responses = f"{listed(chosen)} as suits them best" if chosen else "do as they are asked"
    others = "" if all(responds) else " Those with a fixed rule keep it."
    if not setup.game.is_free("bid"):
        return f"This assumes that agents {responses}.{others}"
    return (
        f"This assumes truthful bids, after which agents {responses}.{others} "
        "`audit` tests whether another bid would gain."
    )


def _not_an_equilibrium(setup: Setup, market: Market) -> list[str]:
    """Best responses to truthful others are an equilibrium only if they are truthful too."""
    responders = [agent for agent in market.leaders if isinstance(agent, BestResponder)]
    if not (responders and pays_by_others(market.game)):
        return []
    tally = Tally(market.seats(responders))
    for played in market.play(CHECKED_MARKETS, stream(setup.spec.seed, "responses")):
        tally.add(played, hired_if_truthful(played))
    if not (faults := tally.results().faults(space=market.game.report_space)):
        return []
    return [
        f"Each agent here responds best to truthful others, and then {'; '.join(faults)}. Payments "
        "depend on the others, so that is no equilibrium: `run` finds where play settles."
    ]
