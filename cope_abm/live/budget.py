"""What a set of contracts will cost, before any money is promised."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm import mechanisms
from cope_abm.live.pay_terms import payment_writer
from cope_abm.market import Game
from cope_abm.market.evaluators import evaluators_for, pays_by_others
from cope_abm.market.evaluators.closed_forms import ClosedForm
from cope_abm.market.uniform import uniform
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import stream

SIMULATED_ANSWERS = 1 << 19  # where no formula gives the mean pay: enough for two digits


@dataclass(frozen=True)
class Budget:
    """Money for the whole job, if all accept. A worker's pay is the mean over the hired."""

    expected_total: float
    """If all play truthfully."""
    highest_total: float | None
    """What no answers can exceed. None if the rule has no such limit, or is your own."""
    truthful_pay: float
    """What a worker earns on average by working as asked."""
    idle_pay: float | None
    """For giving the prior mean as every answer. None if the work is verified."""
    explanation: str


def budget_for(game: Game, contracts: Contracts, answers: int, currency: str) -> Budget:
    """For `contracts` [agents], under each of which so many `answers` are paid."""
    hired, rng = contracts.hired, stream(0, "budget")
    if formula := closed_form(game):
        efforts = contracts.effort, torch.zeros_like(contracts.effort)
        working, idle = (
            formula.honest_mean(contracts, effort[..., None])[hired] for effort in efforts
        )
    else:
        markets = max(1, SIMULATED_ANSWERS // (len(hired) * game.questions))
        asked = contracts.effort.expand(markets, -1)
        # Where a payment depends on the others, they keep working.
        idlers = hired & (_in_turn(hired, markets) | (not pays_by_others(game)))
        working = _play(game, contracts, asked, rng).mean(0)[hired]
        idle = _play(game, contracts, asked * ~idlers, rng)[idlers]
    expected, highest = answers * float(working.sum()), highest_total(game, contracts, answers)
    pay, idling = (answers * float(values.mean().nan_to_num()) for values in (working, idle))

    def money(amount: float) -> str:
        return f"{'-' * (round(amount, 2) < 0)}{currency}{abs(amount):,.2f}"

    checked, shared = game.mechanism.verifies_work, pays_by_others(game) and answers > 1
    limit = "No highest total is known for this rule."
    if highest is not None:
        limit = f"The most that it can come to: {money(highest)}, if every answer is exact."
    text = (
        f"Expected total: {money(expected)}. {limit} "
        + "That is if all get the same questions. " * shared
        + "The platform's base pay and its fee come on top. "
        f"On average, a worker earns {money(pay)} by working as asked"
        + ("." if checked else f", and {money(idling)} by doing nothing.")
    )
    return Budget(expected, highest, pay, None if checked else idling, text)


def highest_total(game: Game, contracts: Contracts, answers: int) -> float | None:
    """Under our rules, nobody can earn more than its fee and its bonus, with a few exceptions."""
    writer, floor = payment_writer(game), game.payment_floor
    most = (contracts.fee + contracts.bonus)[contracts.hired].clamp(min=max(floor or 0.0, 0.0))
    unbounded: dict[type | None, bool] = {
        None: True,
        mechanisms.CopePeer: game.economy.verification < 1,  # a noisy peer raises the pay
        mechanisms.RelativeScore: floor is not None,  # the winners get what a loser cannot pay
    }
    if unbounded.get(writer):
        return None
    return answers * float(most.max() if writer is mechanisms.Contest else most.sum())  # one prize


def closed_form(game: Game) -> ClosedForm | None:
    fastest = evaluators_for(game)[0]
    return fastest if isinstance(fastest, ClosedForm) else None


def _in_turn(hired: Tensor, markets: int) -> Tensor:
    """A mask [markets, agents] of one hired agent in each market."""
    turn = torch.arange(markets)[:, None] % hired.sum().clamp(min=1)
    return hired.cumsum(0) - 1 == turn


def _play(game: Game, contracts: Contracts, efforts: Tensor, rng: np.random.Generator) -> Tensor:
    """The pay [markets, agents] for honest reports after such `efforts`."""
    signal, terms = game.economy.signal, contracts.map(lambda term: term.expand_as(efforts))
    x = signal.prior(uniform(rng, len(efforts), game.questions))
    truth = signal.truth(x, uniform(rng, *x.shape))
    seen = game.observe(
        x[:, None], efforts[..., None], uniform(rng, *efforts.shape, game.questions)
    )
    reports = signal.estimate(efforts[..., None], seen).where(terms.hired[..., None], signal.mean)
    verified = uniform(rng, *x.shape) < game.economy.verification
    return game.batch_payments(terms, terms.hired, reports, truth, verified, seed=0)
