"""Each agent's contract in words that a worker would understand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cope_abm import mechanisms
from cope_abm.economy import Gaussian, Signal
from cope_abm.economy.signals import GaussianAbsolute
from cope_abm.market import Game
from cope_abm.mechanisms import Contracts, Mechanism

DIGITS = 3  # significant ones, in a sentence
NOT_HIRED = "You are not hired in this round, so there is nothing to do and nothing to be paid."
UNKNOWN = (
    "Your payment follows the requester's own rule, which is not described here: "
    "ask for it before you accept."
)
_LOSSES = {Signal.loss: "the square of {}", GaussianAbsolute.loss: "{}"}


@dataclass(frozen=True)
class Offer:
    """One agent's contract, and what it takes to word it."""

    effort: float
    fee: float
    penalty: float
    bonus: float
    game: Game
    money: Callable[[float], str]

    def loss_of(self, distance: str) -> str:
        return _LOSSES[type(self.game.economy.signal).loss].format(distance)

    def less(self, penalty: float, distance: str = "your answer's error") -> str:
        return f"less {self.money(penalty)} times {self.loss_of(distance)}"

    def at_worst(self) -> str:
        floor = self.game.payment_floor
        if floor is None:
            return " The result can be negative, and then you owe it."
        if floor < 0:
            return f" The result can be negative, but you never owe more than {self.money(-floor)}."
        return " You never owe anything."


@dataclass(frozen=True)
class Wording:
    """`currency` stands before each amount. With `raw`, agents are asked for their own estimate."""

    currency: str = ""
    raw: bool = False

    def sentences(self, game: Game, contracts: Contracts) -> list[str]:
        """The terms of each of `contracts` [agents]: the work, the payment and declining."""
        payment, found = _payment_rule(game), []
        declining = f" Declining costs {self._money(game.decline_fee)}." if game.decline_fee else ""
        rows = zip(*(column.tolist() for column in (contracts.hired, *contracts)), strict=True)
        for hired, effort, fee, penalty, bonus in rows:
            offer = Offer(effort, fee, penalty, bonus, game, self._money)
            pay = payment(offer) if payment else UNKNOWN
            found.append(f"{self._work(offer)} {pay}{declining}" if hired else NOT_HIRED)
        return found

    def warnings(self, game: Game) -> list[str]:
        if _payment_rule(game):
            return []
        return [
            f"The payment of {type(game.mechanism).__name__} cannot be put into words here, since "
            "its rule or its loss is your own. The terms say so: add your own description."
        ]

    def _money(self, amount: float) -> str:
        """In cents, or with more places where three significant digits need them."""
        size = abs(amount)
        digits = f"{size:,.2f}"
        if size < 1 and float(_number(size)) != float(digits):
            digits = _number(size)
        return f"{'minus ' if amount < 0 else ''}{self.currency}{digits}"

    def _work(self, offer: Offer) -> str:
        mechanism = offer.game.mechanism
        signal, effort = mechanism.economy.signal, offer.effort
        usual = _number(signal.mean, scale=signal.sd)
        if mechanism.verifies_work:
            return "Do the whole task; your work is checked."
        if effort == 0:
            return f"No work is asked of you: answer {usual}, which is the usual value."
        if isinstance(signal, Gaussian):
            error = _number(math.sqrt(1 / effort + signal.shared_variance), digits=2)
            work = f"Work until your own estimate is typically off by about {error}."
        else:
            work = f"Put in {_number(effort)} units of effort."
        weight = signal.prior_effort / (signal.prior_effort + effort)
        move = f"{_number(100 * weight)}% of the way toward {usual}, the usual value"
        if self.raw:
            return f"{work} Send it as it is: we move it {move}, and that counts as your answer."
        return f"{work} Move your estimate {move}, and send that as your answer."


def _number(value: float, digits: int = DIGITS, scale: float | None = None) -> str:
    """`digits` digits of `value`, or as many places as those of `scale` take; no exponent."""
    size = abs(scale or value) or 1.0
    rounded = round(value, digits - 1 - math.floor(math.log10(size))) + 0.0  # no negative zero
    return str(np.format_float_positional(rounded, trim="-"))


def _score(offer: Offer) -> str:
    most = offer.fee + offer.bonus
    less = f", {offer.less(offer.penalty)}" if offer.penalty else ""
    caution = offer.at_worst() if offer.penalty or most < 0 else ""
    return f"You are paid {offer.money(most)}{less}.{caution}"


def _accuracy_bonus(offer: Offer) -> str:
    half = math.sqrt(math.log(2) / offer.penalty)  # exp(−K·d²) = 2^−(d/half)²
    base = f"{offer.money(offer.fee)} in any case, and " if offer.fee else ""
    return (
        f"You are paid {base}a bonus of up to {offer.money(offer.bonus)}: all of it for an exact "
        f"answer, half if your answer is off by {_number(half)}, and a sixteenth if it is off by "
        f"{_number(2 * half)}. You never owe anything."
    )


def _contest(offer: Offer) -> str:
    return (
        f"The answer closest to the true value wins {offer.money(offer.bonus)}, which equally "
        "close answers share. The others get nothing."
    )


def _relative_score(offer: Offer) -> str:
    return (
        f"Each answer gets a mark, which is {offer.loss_of('its error')}. You are paid "
        f"{offer.money(offer.fee)}, plus {offer.money(offer.penalty)} for each point by which your "
        f"mark is below the others' average, or less that much for each point above it."
        + offer.at_worst()
    )


def _output_agreement(offer: Offer) -> str:
    less = offer.less(offer.penalty, "your answer's distance from the others' average answer")
    return f"You are paid {offer.money(offer.fee)}, {less}.{offer.at_worst()}"


def _spot_check(offer: Offer) -> str:
    chance = offer.game.economy.verification
    return (
        f"The true value comes out with a chance of {_number(100 * chance)}%. If it does not, you "
        f"are paid {offer.money(offer.fee + offer.bonus)}. If it does, you are paid that, "
        f"{offer.less(offer.penalty / chance)}.{offer.at_worst()}"
    )


def _peer(offer: Offer) -> str:
    chance = offer.game.economy.verification
    if chance == 1 or offer.penalty == 0:
        return _score(offer)
    return (
        f"{_score(offer)} The true value comes out with a chance of {_number(100 * chance)}%. If "
        "it does not, the others' pooled estimate takes its place, and the square is corrected "
        "for that estimate's own noise, so that on average you lose the same. If nobody else has "
        f"worked either, you are paid {offer.money(offer.fee)}."
    )


_RULES: dict[type, Callable[[Offer], str]] = {
    Mechanism: _score,
    mechanisms.AccuracyBonus: _accuracy_bonus,
    mechanisms.Contest: _contest,
    mechanisms.RelativeScore: _relative_score,
    mechanisms.OutputAgreement: _output_agreement,
    mechanisms.CopeSpotCheck: _spot_check,
    mechanisms.CopePeer: _peer,
}


def _payment_rule(game: Game) -> Callable[[Offer], str] | None:
    """The wording for the class that wrote this mechanism's payment, if it is one of ours."""
    writers = (c for c in type(game.mechanism).__mro__ if {"payment", "payments"} & vars(c).keys())
    return _RULES.get(next(writers)) if type(game.economy.signal).loss in _LOSSES else None
