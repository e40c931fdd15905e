"""Whether a mechanism keeps the rules on which the audit's verdict rests."""

from collections.abc import Callable

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.errors import InputError, require
from cope_abm.market.draws import sobol, stream
from cope_abm.market.game import Game
from cope_abm.market.guard import call
from cope_abm.market.payoff import Payoff
from cope_abm.mechanisms import Contracts, Mechanism

SOLVER_ERROR = 1e-4  # relative; two ways to one contract may differ by this much
ACROSS_MARKETS = (
    "mixes markets: the result for one row changes with the other rows. "
    "Each row is a market of its own, so reduce over bidders with dim=1"
)

# A stated mean payment is compared with simulated ones.
STATEMENTS = [(0.0, 0.5, 0.0), (1.0, 0.8, 0.0), (4.0, 0.1, 0.7)]
"""The effort over τ, the observation's quantile, and the lie in prior standard deviations."""
REPLICATES, PAYMENTS = 16, 4096  # payments in each replicate of each statement and market
REFUSING_SES, SLACK = 6, 2e-3  # the slack is a share of the payment


def check_mechanism(game: Game, bids: Tensor) -> None:
    """Try it on `bids` [markets, bidders], and refuse it with the rule that it breaks."""
    law = game.bid_range
    # Low bids too, since some mechanisms hire nobody else.
    bids = torch.cat([bids, law.at(law.position(bids) ** 4)])
    contracts = game.contracts(bids, lots=0)
    if not game.lots_escape:
        _check_separate(game, bids, contracts)
        _check_offers(game, bids, contracts)
    if game.economy.verification < 1:
        _check_needs_no_truth(game, contracts)
    if type(game.mechanism).expected_payment is not Mechanism.expected_payment:
        _check_expected_payment(game, contracts)


def _check_separate(game: Game, bids: Tensor, contracts: Contracts) -> None:
    """Markets do not affect each other. Each method below gives [markets, ·, values]."""
    name, law, signal = type(game.mechanism).__name__, game.bid_range, game.economy.signal
    draws = sobol(stream(0, "conformance"), *bids.shape)
    reports, higher = signal.prior(0.05 + 0.5 * draws), signal.prior(0.9 + 0.05 * draws)
    truth = signal.prior(0.9 - 0.8 * draws[:, 0])
    verified = (torch.arange(len(bids)) % 4 < 2) | (game.economy.verification == 1)

    def terms(bids: Tensor) -> Tensor:
        return torch.stack(list(game.contracts(bids, lots=0)), -1)

    def prediction(reports: Tensor) -> Tensor:
        with game.lots.fixed(0):
            return game.predict(contracts, contracts.hired, reports)[:, None, None] - signal.mean

    def payments(reports: Tensor) -> Tensor:
        return game.payments(contracts, contracts.hired, reports, truth, verified, lots=0)[
            ..., None
        ]

    rows = torch.arange(len(bids))[:, None] % 2 == 0
    columns = torch.arange(bids.shape[1])[None] % 2 == 0
    dearer = law.at(0.9 + 0.09 * law.position(bids))
    method = "payments" if game.pays_by_others else "payment"
    require(_separable(terms, bids, dearer, rows), f"{name}.contracts {ACROSS_MARKETS}")
    require(_separable(prediction, reports, higher, rows), f"{name}.predict {ACROSS_MARKETS}")
    require(
        game.pays_by_others or _separable(payments, reports, higher, columns),
        f"{name}.payment is not elementwise: it may use the agent's own contract, its own report "
        "and the truth alone. For a rule that looks at the others, write "
        "payments(self, contracts, accepted, reports, truth, verified) instead",
    )
    require(_separable(payments, reports, higher, rows), f"{name}.{method} {ACROSS_MARKETS}")


def _check_offers(game: Game, bids: Tensor, contracts: Contracts) -> None:
    name, seats = type(game.mechanism).__name__, torch.zeros(len(bids), 1, dtype=torch.long)
    if type(game.mechanism).offers is not Mechanism.offers and not game.contracts_draw_lots:
        offered = torch.stack(list(game.offers(bids[:, :1], bids[:, 1:], seats)), -1)
        require(
            _close(torch.stack(list(contracts), -1)[:, 0], offered[:, :, 0].diagonal().T).all(),
            f"{name}.offers disagrees with {name}.contracts, for which it is only a shortcut",
        )


def _check_needs_no_truth(game: Game, contracts: Contracts) -> None:
    """Where the truth has not come out, no payment may change with it."""
    signal, shape = game.economy.signal, contracts.effort.shape
    reports = signal.prior(0.6 + 0.2 * sobol(stream(0, "conformance"), *shape))
    hidden = torch.zeros(shape[0], dtype=torch.bool)

    def payments(truth: Tensor) -> Tensor:
        with game.lots.fixed(0):
            given = contracts, contracts.hired, reports, truth, hidden
            return tensor(call(game.mechanism, "payments", *given)).where(contracts.hired, 0.0)

    first, *rest = map(payments, [reports[:, 0], reports[:, -1], reports[:, 0] - 3 * signal.sd])
    require(
        game.lots_escape or all(torch.allclose(first, x, 1e-12, 0, equal_nan=True) for x in rest),
        f"{type(game.mechanism).__name__} needs the truth to pay, but with verification = "
        f"{game.economy.verification:g} the truth may not come out. Set verification = 1; or use "
        "'cope-spot-check', 'cope-peer' or 'output-agreement'; or write a `payments` method that "
        "uses the truth only where `verified` is true",
    )


def _check_expected_payment(game: Game, contracts: Contracts) -> None:
    """The statement, for the first hired bidder of each market, against simulated payments."""
    mechanism, name = game.mechanism, type(game.mechanism).__name__
    own_world = Game(mechanism.economy, mechanism)  # its own prior, and no floor
    signal, contracts = mechanism.economy.signal, contracts[contracts.hired.any(1)]
    first = contracts.hired.double().argmax(1, keepdim=True)
    own = contracts.map(lambda term: term.gather(1, first)[:, 0])
    for size, quantile, lie in STATEMENTS if len(first) else ():
        effort = tensor(size * signal.prior_effort)
        seen = Payoff(own_world).observe(signal.prior(tensor(quantile)), effort, tensor(0.6))
        report = signal.estimate(effort, seen) + lie * signal.sd
        stated = own_world.expected_payment(own, effort, seen, report)
        paid = torch.stack(
            [
                _simulate(own_world, contracts, first, effort, seen, report, k)
                for k in range(REPLICATES)
            ]
        )
        means = paid.mean(1)
        error = REFUSING_SES * means.std(0) / REPLICATES**0.5 + SLACK * paid.abs().mean((0, 1))
        wrong = ((stated - means.mean(0)).abs() > error).nonzero()
        if len(wrong):
            row = int(wrong[0])
            raise InputError(
                f"{name}.expected_payment gives {stated[row]:.5g} at effort {effort:.4g}, "
                f"observation {seen:.4g} and report {report:.4g}, but its payments average "
                f"{means.mean(0)[row]:.5g} there"
            )
        require(
            paid.min() >= mechanism.lowest_payment,
            f"{name} pays {paid.min():.4g}, which is below its lowest_payment",
        )


def _simulate(
    game: Game,
    contracts: Contracts,
    first: Tensor,
    effort: Tensor,
    seen: Tensor,
    report: Tensor,
    replicate: int,
) -> Tensor:
    """Payments [draws, markets] to the bidders `first`. The others do half their work."""
    signal, (markets, bidders) = game.economy.signal, contracts.effort.shape
    draws = max(PAYMENTS // bidders // 4, 16)
    u = sobol(stream(0, "statement", replicate), draws, 2 + bidders)[:, None]
    x = signal.posterior(effort, seen, u[..., :1])
    half = contracts.effort / 2
    reports = signal.estimate(half, Payoff(game).observe(x, half, u[..., 2:]))
    reports = reports.where(torch.arange(bidders) != first, report).flatten(0, 1)
    repeated = contracts.map(lambda term: term.repeat(draws, 1))
    truth = signal.truth(x, u[..., 1:2]).expand(draws, markets, 1).flatten()
    paid, p = torch.zeros_like(reports), game.economy.verification
    for verified, chance in [(True, p), (False, 1 - p)]:
        if chance > 0:
            known = truth, torch.full(truth.shape, verified)
            paid += chance * game.payments(
                repeated, repeated.hired, reports, *known, lots=replicate
            )
    return paid.gather(1, first.repeat(draws, 1)).view(draws, markets)


def _separable(
    method: Callable[[Tensor], Tensor], inputs: Tensor, others: Tensor, half: Tensor
) -> bool:
    """Whether each half of the result stays when the other half of the inputs is replaced."""
    whole = method(inputs)
    return all(
        (_close(whole, method(inputs.where(kept, others))) | ~kept[..., None]).all()
        for kept in (half, ~half)
    )


def _close(first: Tensor, second: Tensor) -> Tensor:
    """Equal up to a solver's error, in the units of each entry of the last axis."""
    return (first - second).abs() <= SOLVER_ERROR * first.abs().flatten(0, -2).amax(0)
