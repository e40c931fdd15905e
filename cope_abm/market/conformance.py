"""Whether a user's mechanism keeps the rules on which the audit's verdict rests."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from cope_abm.errors import require
from cope_abm.market.game import Game
from cope_abm.mechanisms import Mechanism

ACROSS_MARKETS = (
    "mixes markets: the result for one row changes with the other rows. "
    "Each row is a market of its own, so reduce over bidders with dim=1"
)


def check_mechanism(game: Game, bids: Tensor) -> None:
    """Try it on `bids` [markets, bidders]. A method that draws lots cannot be checked."""
    name, signal = type(game.mechanism).__name__, game.economy.signal
    contracts = game.contracts(bids)
    reports, truth = (
        signal.prior(torch.rand_like(x).clamp(0.01, 0.99)) for x in (bids, bids[:, :1])
    )
    rows = [slice(row, row + 2) for row in range(len(bids) - 1)]
    columns = [slice(column, column + 1) for column in range(min(bids.shape[1], 16))]

    def terms(row: slice) -> Tensor:
        return torch.stack(list(game.contracts(bids[row])), -1)

    def prediction(row: slice) -> Tensor:
        return game.predict(contracts[row], contracts.hired[row], reports[row])[:, None]

    def payments(row: slice, column: slice = slice(None)) -> Tensor:
        return game.payment(contracts[row, column], reports[row, column], truth[row])[..., None]

    require(_separable(terms, rows), f"{name}.contracts {ACROSS_MARKETS}")
    require(_separable(prediction, rows), f"{name}.predict {ACROSS_MARKETS}")
    require(
        _separable(payments, rows)
        and _separable(lambda column: payments(slice(None), column).transpose(0, 1), columns),
        f"{name}.payment is not elementwise. A payment may depend on the agent's own contract, its "
        "own report and the truth alone: the audit cannot judge one that uses the others' reports",
    )
    whole = terms(slice(None))
    if type(game.mechanism).offers is not Mechanism.offers and _same(whole, terms(slice(None))):
        seats = torch.zeros(len(bids), 1, dtype=torch.long)
        offered = torch.stack(list(game.offers(bids[:, :1], bids[:, 1:], seats)), -1)
        require(
            _same(whole[:, 0], offered[:, :, 0].diagonal().T),
            f"{name}.offers disagrees with {name}.contracts, for which it is only a shortcut",
        )


def _separable(function: Callable[[slice], Tensor], parts: Iterable[slice]) -> bool:
    """Whether each part alone gives its part of the whole."""
    whole = function(slice(None))
    if all(_same(whole[part], function(part)) for part in parts):
        return True
    return not all(whole.equal(function(slice(None))) for _ in range(8))


def _same(first: Tensor, second: Tensor) -> bool:
    """Equal up to a solver's error, in the units of each entry of the last axis."""
    size = first.abs().reshape(-1, first.shape[-1]).amax(0)
    return bool(((first - second).abs() <= 1e-4 * size).all())
