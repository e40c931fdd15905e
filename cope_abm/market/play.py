"""The game, from bids to payments. What it pays is the definition of every payoff."""

from collections.abc import Iterator

import numpy as np
from torch import Tensor

from cope_abm.market.crowd import Crowd
from cope_abm.market.draws import Draws
from cope_abm.market.game import Game
from cope_abm.market.round import Batch, Round
from cope_abm.market.strategy import Response, View
from cope_abm.runtime.generators import reproducible

MOST_BIDS, MOST_REPORTS, MOST_MARKETS = 1 << 19, 1 << 22, 1 << 14  # in a round, for its memory


def play(game: Game, crowd: Crowd, draws: Draws) -> Round:
    """Play each market of the `draws` once. The same arguments give the same round."""
    with reproducible(draws.seed):
        view = award(game, crowd, draws)
        response = crowd.response_to(view)
        observations = observe(game, crowd, response, draws)
        return settle(game, crowd, view, response, observations, draws)


def award(game: Game, crowd: Crowd, draws: Draws) -> View:
    """Agents learn their types and bid, and the principal offers contracts."""
    types = crowd.types_at(draws.types)
    bids = crowd.placed_bids(types)
    return View(types, bids, game.contracts(bids, draws.order(bids.shape[1]), draws.lots))


def observe(game: Game, crowd: Crowd, response: Response, draws: Draws) -> Tensor:
    """What each seat sees of each question, after its efforts."""
    return game.observe(draws.x[:, None], response.efforts, draws.noise[:, crowd.owners])


def settle(
    game: Game, crowd: Crowd, view: View, response: Response, observations: Tensor, draws: Draws
) -> Round:
    """Agents report, the principal predicts, some truths come out, and the principal pays."""
    signal, accepted, efforts = game.economy.signal, response.accept, response.efforts
    reports = response.reports(signal, efforts, observations)
    reports = reports.where(accepted[..., None], signal.prior_report)
    known, order = (view.contracts, accepted, reports), draws.order(accepted.shape[1])
    predictions = game.predictions(*known, order, draws.lots)
    payments = game.batch_payments(*known, draws.truth, draws.verified, order, draws.lots)
    costs = game.cost(efforts, view.types)
    by_question = efforts.expand_as(reports), observations, reports, draws.truth, draws.verified
    return Round(
        game=game,
        draws=draws,
        types=view.types,
        bids=view.bids,
        contracts=view.contracts,
        accepted=accepted,
        efforts=efforts.mean(-1),
        costs=costs,
        batch=Batch(*(values.movedim(-1, 0) for values in (*by_question, predictions))),
        payments=payments,
        utilities=crowd.utilities(payments - costs),
        honest=response.reporter is None,
    )


def questions_that_matter(game: Game, crowd: Crowd) -> int:
    """One, where that gives everyone the same mean payoff as the whole batch does."""
    aversion = max(strategy.role.utility.risk_aversion for strategy, _ in crowd.members)
    serves = game.one_question_serves(aversion) and crowd.treats_questions_alike
    return 1 if serves else game.questions


def draw_rounds(
    game: Game,
    markets: int,
    questions: int,
    rng: np.random.Generator,
    replicates: int = 1,
    copies: int = 1,
) -> Iterator[Draws]:
    """So many `markets` in at least so many `replicates`, as rounds that fit into memory.

    Each round leaves room for that many `copies` of itself.
    """
    largest = max(largest_round(game, questions) // copies, 1)
    parts = min(markets, max(replicates, -(-markets // largest)))
    sizes = [(markets + part) // parts for part in range(parts)]
    together = largest // sizes[-1]
    for first in range(0, parts, together):
        with reproducible(0):  # for PyTorch's standard settings, in a user's signal
            draws = Draws.sample(game.economy, sizes[first : first + together], questions, rng)
        yield draws


def largest_round(game: Game, questions: int) -> int:
    """The most markets that are played at once."""
    bids = min(MOST_BIDS, MOST_REPORTS // questions)
    return max(min(MOST_MARKETS, bids // game.economy.agents), 1)
