"""Whether a mechanism keeps the rules on which the audit's verdict rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from cope_abm.errors import require
from cope_abm.market.checked_mechanism import CheckedMechanism
from cope_abm.market.checks.independence import check_draws_for_each_market, check_repeats_itself
from cope_abm.market.checks.statements import check_expected_payment
from cope_abm.market.evaluators.closed_forms import states_its_mean
from cope_abm.market.game import Game
from cope_abm.market.uniform import uniform
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

SOLVER_ERROR = 1e-4  # relative; two ways to one contract may differ by this much
ACROSS_MARKETS = (
    "mixes markets: the result for one row changes with the other rows. "
    "Each row is a market of its own, so reduce over bidders with dim=1"
)

TRIED_OFFERS = 16  # bids, from one end of the range to the other


def check_mechanism(game: Game, bids: Tensor) -> None:
    """Try it on `bids` [markets, bidders], and refuse it with the rule that it breaks."""
    check_repeats_itself(game)
    check_draws_for_each_market(game)
    law = game.bid_range
    # Low bids too, since some mechanisms hire nobody else.
    bids = torch.cat([bids, law.at(law.position(bids) ** 4)])
    contracts = game.contracts(bids, seed=0)
    _check_separate(game, bids, contracts)
    _check_offers(game, bids[::4, 1:])
    if game.economy.verification < 1:
        _check_needs_no_truth(game, contracts)
    if states_its_mean(game.mechanism):
        check_expected_payment(game, contracts)


def check_one_contract(game: Game, bids: Tensor) -> None:
    """On labels, the audit and the learners take everyone to have the same contract."""
    law, name = game.bid_range, type(game.mechanism).__name__
    ends = law.at(torch.linspace(0, 1, TRIED_OFFERS, dtype=torch.float64))[:, None]
    contracts = game.contracts(torch.cat([bids, ends.expand(-1, bids.shape[1])]), seed=0)
    require(
        not game.has_random_contracts and all((term == term[0, 0]).all() for term in contracts),
        f"{name}.contracts differ between agents, but on labels everyone must get the same "
        "contract, whatever the bids",
    )
    require(contracts.hired.all(), f"{name}.contracts hires nobody, since all four terms are 0")


def _check_separate(game: Game, bids: Tensor, contracts: Contracts) -> None:
    """Markets do not affect each other. Each method below gives [markets, ·, values]."""
    name, law, signal = type(game.mechanism).__name__, game.bid_range, game.economy.signal
    trial = game.trial_markets(bids)
    draws = uniform(stream(0, "conformance"), *trial.reports.shape)
    reports, higher = map(signal.report_space.trial, (0.05 + 0.5 * draws, 0.9 + 0.05 * draws))
    truth = signal.prior(0.9 - 0.8 * draws[:, 0])
    verified = trial.verified[torch.arange(len(bids)) // 2]  # both kinds in either half of the rows

    def terms(bids: Tensor) -> Tensor:
        return torch.stack(list(game.contracts(bids[..., 0], seed=0)), -1)

    def prediction(reports: Tensor) -> Tensor:
        predicted = game.predictions(contracts, contracts.hired, reports[..., :1], seed=0)
        return predicted[:, None] - signal.mean

    def payments(reports: Tensor) -> Tensor:
        due = game.batch_payments(contracts, contracts.hired, reports, truth, verified, seed=0)
        return due[..., None]

    rows = torch.arange(len(bids))[:, None] % 2 == 0
    columns = torch.arange(bids.shape[1])[None] % 2 == 0
    dearer, method = law.at(0.9 + 0.09 * law.position(bids))[..., None], game.paid_by
    require(_separable(terms, bids[..., None], dearer, rows), f"{name}.contracts {ACROSS_MARKETS}")
    require(_separable(prediction, reports, higher, rows), f"{name}.predict {ACROSS_MARKETS}")
    require(
        method != "payment" or _separable(payments, reports, higher, columns),
        f"{name}.payment is not elementwise: it may use the agent's own contract, its own report "
        "and the truth alone. For a rule that looks at the others, write "
        "payments(self, contracts, accepted, reports, truth, verified) instead",
    )
    require(_separable(payments, reports, higher, rows), f"{name}.{method} {ACROSS_MARKETS}")


def _check_offers(game: Game, rivals: Tensor) -> None:
    """Bids all over the range, against each row of `rivals`, and in a seat that varies by row."""
    bids = game.bid_range.at(torch.linspace(0, 1, TRIED_OFFERS, dtype=torch.float64))
    columns = torch.arange(1 + rivals.shape[1])
    seats = torch.arange(len(rivals)) % len(columns)
    offered, own = game.offers(bids, rivals, seats), columns == seats[:, None]
    table = rivals.new_zeros(own.shape).masked_scatter(~own, rivals)
    name = type(game.mechanism).__name__
    for number, bid in enumerate(bids if offered else ()):
        terms = game.contracts(bid.where(own, table))[own]
        require(
            offered
            and _close(*(torch.stack(list(x), 1) for x in (terms, offered[:, number]))).all(),
            f"{name}.offers disagrees with {name}.contracts, for which it is only a shortcut",
        )


def _check_needs_no_truth(game: Game, contracts: Contracts) -> None:
    """Where the truth has not come out, no payment may change with it."""
    signal, trial = game.economy.signal, game.trial_markets(contracts.effort)
    draws = uniform(stream(0, "conformance"), *trial.reports.shape)
    reports = signal.report_space.trial(0.6 + 0.2 * draws)
    hidden, mechanism = torch.zeros_like(trial.verified), CheckedMechanism(game.mechanism, True)

    def payments(truth: Tensor) -> Tensor:
        with game.drawing("payments", 0, len(truth)):
            given = contracts, contracts.hired, reports, truth, hidden
            return mechanism.batch_payments(*given).where(contracts.hired, 0.0)

    truths = signal.report_space.telling_truths(reports)
    first, *rest = map(payments, truths)
    require(
        all(torch.allclose(first, x, 1e-12, 0, equal_nan=True) for x in rest),
        f"{type(game.mechanism).__name__} needs the truth to pay, but with verification = "
        f"{game.economy.verification:g} the truth may not come out. Set verification = 1; or use "
        "'cope-spot-check', 'cope-peer' or 'output-agreement'; or write a `payments` or "
        "`batch_payments` method that uses the truth only where `verified` is true",
    )


def _separable(
    method: Callable[[Tensor], Tensor], inputs: Tensor, others: Tensor, half: Tensor
) -> bool:
    """Whether each half of the result stays when the other half of the inputs is replaced."""
    whole = method(inputs)
    return all(
        (_close(whole, method(inputs.where(kept, others))) | ~kept).all()
        for kept in (half[..., None], ~half[..., None])
    )


def _close(first: Tensor, second: Tensor) -> Tensor:
    """Equal up to a solver's error, in the units of each entry of the last axis."""
    return (first - second).abs() <= SOLVER_ERROR * first.abs().flatten(0, -2).amax(0)
