"""Ways to the payments that may follow a report, from the fastest to the one for every game.

What `play` pays is the definition. An evaluator is only a faster way to its mean, and a game gets
those that agree with a trial round. `Payoff` takes the first, and nobody else need know which.
"""

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from cope_abm.market.crowd import Crowd
from cope_abm.market.evaluators.base import Evaluator
from cope_abm.market.evaluators.closed_forms import PlainScore, StatedMean, StatedProduct
from cope_abm.market.evaluators.sampled import OwnBatch, Quadrature, Simulation
from cope_abm.market.game import TRIAL_BIDDERS, Game
from cope_abm.market.play import draw_rounds, play, questions_that_matter
from cope_abm.market.round import Round
from cope_abm.market.strategy import Changed, Role, Truthful
from cope_abm.market.utility import Utility
from cope_abm.runtime.generators import reproducible, stream

FASTEST_FIRST = (PlainScore, StatedMean, StatedProduct, Quadrature, OwnBatch, Simulation)
REPLICATES = 8
BIDS = 128  # in the trial, where each payment can be compared by itself
BIDS_IF_RANDOM = 4096  # where only their mean can
_agreeing: WeakKeyDictionary[Game, list[type[Evaluator]]] = WeakKeyDictionary()


def evaluators_for(game: Game, risk_aversion: float = 0.0, whole: bool = False) -> list[Evaluator]:
    """The fastest first. One question stands for all where it can, unless `whole` batches count."""
    if game not in _agreeing:
        _agreeing[game] = _try_all(game)
    found = []
    for kind in _agreeing[game]:
        one_serves = game.one_question_serves(risk_aversion) or kind.exact
        questions = 1 if one_serves and not whole else game.questions
        if not ((kind.exact and risk_aversion) or (kind is Quadrature and questions > 1)):
            found.append(kind(game, questions))
    return found


def pays_by_others(game: Game) -> bool:
    """Whether a payment takes a whole market. Of `batch_payments`, only a trial can tell."""
    return all(one.exact or one.needs_others for one in evaluators_for(game))


def erratic_round(game: Game, bids: int, fewest_markets: int) -> Round:
    """About so many `bids`, by agents who bid, work and report at random."""
    economy = replace(game.economy, agents=min(game.economy.agents, TRIAL_BIDDERS))
    game = replace(game, economy=economy, forgiving=True)

    def bid(bids: Tensor) -> Tensor:
        return game.bid_range.at(torch.rand_like(bids) ** 2)  # some rules hire low bids only

    def effort(efforts: Tensor) -> Tensor:
        return efforts * 2 * torch.rand_like(efforts)

    def report(_: Tensor, reports: Tensor) -> Tensor:
        return game.report_space.trial(0.001 + 0.998 * torch.rand_like(reports))

    free = {"bid": bid, "effort": effort, "report": report}
    changes = {name: change for name, change in free.items() if game.is_free(name)}
    erratic = Changed(Truthful(game, Role(economy.types, Utility())), **changes)  # type: ignore[arg-type]
    crowd = Crowd(game, [(erratic, economy.agents)])
    markets = max(bids // economy.agents, fewest_markets)
    questions = questions_that_matter(game, crowd)
    return play(
        game, crowd, next(draw_rounds(game, markets, questions, stream(0, "trial"), REPLICATES))
    )


def _try_all(game: Game) -> list[type[Evaluator]]:
    """Labels have no scale to integrate over, so they are always sampled."""
    with reproducible(0):
        played = erratic_round(
            game, BIDS_IF_RANDOM if game.has_random_payments else BIDS, REPLICATES
        )
        kinds = FASTEST_FIRST[-2:] if game.on_labels else FASTEST_FIRST
        tried = (kind(played.game, len(played.batch.truth)) for kind in kinds)
        return [type(one) for one in tried if one.applies() and one.agrees(played)]
