"""Whether a user's mechanism keeps the rules on which the audit's verdict rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from cope_abm.errors import require
from cope_abm.market.draws import reproducible
from cope_abm.market.game import Game
from cope_abm.mechanisms import Mechanism

REPEATS = 24  # of a call, to tell a method that draws lots of its own
ACROSS_MARKETS = (
    "mixes markets: the result for one row changes with the other rows. "
    "Each row is a market of its own, so reduce over bidders with dim=1"
)


def check_mechanism(game: Game, bids: Tensor) -> None:
    """Try it on `bids` [markets, bidders]. Each method below gives [markets, ·, values]."""
    name, law, signal = type(game.mechanism).__name__, game.bid_range, game.economy.signal
    contracts, draws = game.contracts(bids), torch.rand_like(bids)
    reports, higher = signal.prior(0.05 + 0.5 * draws), signal.prior(0.9 + 0.05 * draws)
    truth = signal.prior(0.9 - 0.8 * draws[:, :1])

    def terms(bids: Tensor) -> Tensor:
        return torch.stack(list(game.contracts(bids)), -1)

    def prediction(reports: Tensor) -> Tensor:
        return game.predict(contracts, contracts.hired, reports)[:, None, None] - signal.mean

    def payments(reports: Tensor) -> Tensor:
        return game.payment(contracts, reports, truth)[..., None]

    rows = torch.arange(len(bids))[:, None] % 2 == 0
    columns = torch.arange(bids.shape[1])[None] % 2 == 0
    dearer = law.at(0.9 + 0.09 * law.position(bids))
    require(_separable(terms, bids, dearer, rows), f"{name}.contracts {ACROSS_MARKETS}")
    require(_separable(prediction, reports, higher, rows), f"{name}.predict {ACROSS_MARKETS}")
    require(
        all(_separable(payments, reports, higher, half) for half in (rows, columns)),
        f"{name}.payment is not elementwise. A payment may depend on the agent's own contract, its "
        "own report and the truth alone: the audit cannot judge one that uses the others' reports",
    )
    if type(game.mechanism).offers is not Mechanism.offers:
        seats = torch.zeros(len(bids), 1, dtype=torch.long)
        offered = torch.stack(list(game.offers(bids[:, :1], bids[:, 1:], seats)), -1)
        agrees = _close(terms(bids)[:, 0], offered[:, :, 0].diagonal().T).all()
        require(
            agrees or _varies(terms, bids),
            f"{name}.offers disagrees with {name}.contracts, for which it is only a shortcut",
        )


def _separable(
    method: Callable[[Tensor], Tensor], inputs: Tensor, others: Tensor, half: Tensor
) -> bool:
    """Whether each half of the result stays when the other half of the inputs is replaced."""

    def seeded(inputs: Tensor) -> Tensor:
        with reproducible(0):
            return method(inputs)

    whole = seeded(inputs)
    stays = all(
        (_close(whole, seeded(inputs.where(kept, others))) | ~kept[..., None]).all()
        for kept in (half, ~half)
    )
    return stays or _varies(seeded, inputs)


def _varies(method: Callable[[Tensor], Tensor], inputs: Tensor) -> bool:
    first = method(inputs)
    return not all(first.equal(method(inputs)) for _ in range(REPEATS))


def _close(first: Tensor, second: Tensor) -> Tensor:
    """Equal up to a solver's error, in the units of each entry of the last axis."""
    return (first - second).abs() <= 1e-4 * first.abs().flatten(0, -2).amax(0)
