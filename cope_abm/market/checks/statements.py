"""Whether a mechanism's `expected_payment` is the mean of what it really pays."""

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.errors import InputError, require
from cope_abm.market.game import Game
from cope_abm.market.uniform import sobol
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

STATEMENTS = [(0.0, 0.5, 0.0), (1.0, 0.8, 0.0), (4.0, 0.1, 0.7)]
"""The effort over τ, the observation's quantile, and the lie in prior standard deviations."""
REPLICATES, PAYMENTS = 16, 4096  # payments in each replicate of each statement and market
# So many scenarios share the level: a false refusal costs more than a miss, which the audit finds.
SCENARIOS = 10
SLACK = 2e-3  # a share of the payment, for a statement that is itself a numerical integral


def check_expected_payment(game: Game, contracts: Contracts) -> None:
    """The statement, for the first hired bidder of each market, against simulated payments."""
    mechanism, name = game.mechanism, type(game.mechanism).__name__
    batch = game.paid_by == "batch_payments" and game.questions > 1
    if game.on_labels or (batch and game.economy.signal.report_kind != "number"):
        return  # no evaluator uses the statement there
    own_world = Game(mechanism.economy, mechanism)  # its own prior, and no floor
    signal, contracts = mechanism.economy.signal, contracts[contracts.hired.any(1)]
    first = contracts.hired.double().argmax(1, keepdim=True)
    own = contracts.map(lambda term: term.gather(1, first)[:, 0])
    for work, quantile, lie in STATEMENTS if len(first) else ():
        effort = tensor(work * signal.prior_effort)
        seen = own_world.observe(signal.prior(tensor(quantile)), effort, tensor(0.6))
        space = signal.report_space
        report = space.moved(signal.estimate(effort, seen), tensor(lie * space.unit))
        stated = own_world.expected_payment(own, effort, seen, report)
        given = own_world, contracts, first, effort, seen, report
        paid, weights = torch.stack([_simulate(*given, k) for k in range(REPLICATES)], 1)
        means = (weights * paid).sum(1) / weights.sum(1)
        margin = critical_t(REPLICATES, 2 * SCENARIOS * len(STATEMENTS) * len(first))
        size = (weights * paid.abs()).mean((0, 1))
        error = margin * means.std(0) / REPLICATES**0.5 + SLACK * size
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
    """Payments to the bidders `first`, and their weights [2, draws, markets].

    The others do half their work. In a batch, every question has the same observation and report,
    and a truth of its own.
    """
    signal, (markets, bidders) = game.economy.signal, contracts.effort.shape
    draws, rng = max(PAYMENTS // bidders // 4, 16), stream(0, "statement", replicate)
    questions = game.questions if game.paid_by == "batch_payments" else 1
    nets = [sobol(rng, draws, 3 + bidders)[rng.permutation(draws)] for _ in range(questions)]
    u = torch.stack(nets, -1)[:, None]
    x = signal.posterior(effort, seen, u[:, :, :1])  # [draws, 1, 1, questions]
    weights = torch.ones(draws, 1, dtype=torch.float64)
    if signal.report_kind == "probability":  # both outcomes alike, or a rare one would be missed
        x, chance = u[:, :, :1].round(), signal.estimate(effort, seen)
        weights = 2 * torch.where(x > 0, chance, 1 - chance).view(draws, 1)
    half = contracts.effort[..., None] / 2
    reports = signal.estimate(half, game.observe(x, half, u[:, :, 3:]))
    reports = reports.where((torch.arange(bidders) != first)[..., None], report).flatten(0, 1)
    truth, verified = (
        values.expand(draws, markets, 1, questions).flatten(0, 2)
        for values in (signal.truth(x, u[:, :, 1:2]), u[:, :, 2:3] <= game.economy.verification)
    )
    repeated = contracts.map(lambda term: term.repeat(draws, 1))
    paid = game.batch_payments(repeated, repeated.hired, reports, truth, verified, seed=replicate)
    own = paid.gather(1, first.repeat(draws, 1)).view(draws, markets)
    return torch.stack([own, weights.expand_as(own)])
