"""The mean outcomes of a scenario, with no training."""

from dataclasses import replace

from cope_abm.audit.best_responder import BestResponder
from cope_abm.audit.evaluation import Evaluation, evaluate_market
from cope_abm.market import Market
from cope_abm.market.draws import reproducible, stream
from cope_abm.output.progress import progress
from cope_abm.scenario.assembly import Setup


def evaluate_play(setup: Setup, market: Market, trials: int, benchmark: bool = True) -> Evaluation:
    with reproducible(setup.spec.seed), progress("Playing markets", trials) as advance:
        rng = stream(setup.spec.seed, "evaluation")
        return evaluate_market(market, trials, rng, benchmark=benchmark, advance=advance)


def evaluate(setup: Setup, benchmark: bool = True) -> Evaluation:
    market = setup.market(setup.recast(BestResponder))
    result = evaluate_play(setup, market, setup.spec.evaluation.trials, benchmark)
    return replace(result, warnings=setup.warnings())
