"""Whether a mechanism's markets are independent: of earlier calls, and of each other's draws.

Error bars, the learners and the audit all rest on that.
"""

import torch
from torch import Tensor

from cope_abm.errors import require
from cope_abm.market.game import Game
from cope_abm.market.trial_markets import TrialMarkets
from cope_abm.market.uniform import shuffled_columns
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

ROUNDING = 1e-9  # relative; smaller differences between two calls mean nothing
REPEATS = 8  # of the trial markets, in which a draw that no seed fixes must show
CALLS, COPIES = 128, 32  # of one market; a draw that matters once in 30 calls shows in so many
# Independent draws put 1/COPIES of the variance between calls, and a shared draw all of it.
SHARED = 0.25


def check_repeats_itself(game: Game) -> None:
    """With one seed, each method must give what it gave before another round was played."""
    law, name = game.bid_range, type(game.mechanism).__name__
    first = game.trial_markets(game.trial_bids)
    other = game.trial_markets(law.at((1 - law.position(game.trial_bids)) ** 4), 1)
    contracts, prediction, payments = _play(game, first)
    for _ in range(REPEATS):
        _play(game, other)
        # Last step first, so that no call can renew what a later step reads.
        unchanged = {
            game.paid_by: _same(payments, _payments(game, contracts, first)),
            "predict": _same(prediction, _prediction(game, contracts, first)),
            "contracts": all(map(_same, contracts, game.contracts(first.bids, seed=0))),
        }
        for method, same in unchanged.items():
            require(
                same,
                f"{name}.{method} gave two results for one input and seed. If it draws random "
                "numbers, draw them with self.draw_uniform. If it depends on earlier calls, let it "
                "use only its arguments: the methods are called in any order and on other markets. "
                "To hand a bid on to the payment, write it into a term of the contract",
            )


def check_draws_for_each_market(game: Game) -> None:
    """Copies of one market in one call must differ from each other as they do between calls."""
    law, name = game.bid_range, type(game.mechanism).__name__
    given = game.trial_markets(law.at(law.position(game.trial_bids[:1]) ** 4))
    copies = TrialMarkets(*(x.repeat_interleave(COPIES, 0) for x in vars(given).values()))
    contracts = game.contracts(copies.bids, seed=0).map(lambda t: t[:1].expand_as(t))
    offered, rng = contracts.hired, stream(0, "copies")

    def terms(seed: int) -> Tensor:
        return torch.cat(
            list(game.contracts(copies.bids, shuffled_columns(rng, *copies.bids.shape), seed)), 1
        )

    def prediction(seed: int) -> Tensor:
        return _prediction(game, contracts, copies, seed)

    def payments(seed: int) -> Tensor:
        verified = copies.verified & (seed % 2 == 0 or game.economy.verification == 1)
        known = contracts, offered, copies.reports, copies.truth, verified
        return game.batch_payments(*known, shuffled_columns(rng, *copies.bids.shape), seed)

    for method, draws, result in [
        ("contracts", game.has_random_contracts, terms),
        ("predict", game.sources["predict"], prediction),
        (game.paid_by, game.has_random_payments, payments),
    ]:
        results = torch.stack([result(seed) for seed in range(CALLS)]) if draws else None
        require(
            results is None or not any(_shared(results[side::2]) for side in (0, 1)),
            f"{name}.{method} draws one random number for many markets, so that they share their "
            "luck. Each row is a market of its own: draw once for each market, with "
            "self.draw_uniform(x[:, :1]), or once for each bidder, with self.draw_uniform(x)",
        )


def _shared(results: Tensor) -> bool:
    """Whether a column of `results` [calls, copies, columns] varies mostly between calls."""
    total = results.flatten(0, 1).var(0)
    varies = total.sqrt() > ROUNDING * results.abs().amax((0, 1))
    return bool((varies & (results.mean(1).var(0) > SHARED * total)).any())


def _play(game: Game, given: TrialMarkets) -> tuple[Contracts, Tensor, Tensor]:
    """The mechanism's three steps, in the order of the market."""
    contracts = game.contracts(given.bids, seed=0)
    return contracts, _prediction(game, contracts, given), _payments(game, contracts, given)


def _prediction(game: Game, contracts: Contracts, given: TrialMarkets, seed: int = 0) -> Tensor:
    return game.predictions(contracts, contracts.hired, given.reports[..., :1], seed=seed)


def _payments(game: Game, contracts: Contracts, given: TrialMarkets) -> Tensor:
    known = contracts.hired, given.reports, given.truth, given.verified
    return game.batch_payments(contracts, *known, seed=0)


def _same(first: Tensor, second: Tensor) -> bool:
    return bool(((first - second).abs() <= ROUNDING * first.abs().max()).all())
