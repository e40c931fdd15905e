"""The payment of each bundled mechanism, in the words of a contract."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from cope_abm import mechanisms
from cope_abm.economy import Signal
from cope_abm.economy.gaussian import GaussianAbsolute
from cope_abm.economy.numerics import tensor
from cope_abm.live.amounts import Amounts, number
from cope_abm.market import Game
from cope_abm.market.checked_mechanism import PAYMENT_METHODS
from cope_abm.mechanisms import Mechanism

WILD_MISS = 5  # prior standard deviations: the error of the wild answer that the terms price
_LOSSES = {Signal.loss: "the square of {}", GaussianAbsolute.loss: "{}"}


@dataclass(frozen=True)
class Offer:
    """One agent's contract per question, and what it takes to word it."""

    effort: float
    fee: float
    penalty: float
    bonus: float
    game: Game
    amounts: Amounts

    @property
    def many(self) -> bool:
        return self.amounts.answers > 1

    def total(self, amount: float) -> str:
        """What a sum for each question comes to for the whole batch."""
        return self.amounts.cents(self.amounts.answers * amount)

    def gross(self, amount: float) -> str:
        """The same before a penalty. For one answer it keeps three digits, as the penalty does."""
        return self.total(amount) if self.many else self.amounts.rate(amount)

    def total_rate(self, amount: float) -> str:
        return self.amounts.rate(self.amounts.answers * amount)

    def loss_of(self, distance: str) -> str:
        loss = _LOSSES[type(self.game.economy.signal).loss].format(distance)
        return f"the mean, over the questions, of {loss}" if self.many else loss

    def less(self, penalty: float, distance: str = "your answer's error") -> str:
        return f"less {self.total_rate(penalty)} times {self.loss_of(distance)}"

    def one_wild_answer(self, penalty: float) -> str:
        signal = self.game.mechanism.economy.signal
        if not self.many:
            return ""
        miss = WILD_MISS * signal.sd
        loss = float(signal.loss(tensor(0.0), tensor(miss))) / self.game.questions
        return (
            f" One scored answer that is off by {self.amounts.distance(miss)} costs you "
            f"{self.total(penalty * loss)}."
        )

    def at_worst(self) -> str:
        floor = self.game.payment_floor
        if floor is None:
            return " The result can be negative, and then you owe it."
        if floor < 0:
            return f" The result can be negative, but you never owe more than {self.total(-floor)}."
        return " You never owe anything."


def _score(offer: Offer) -> str:
    most = offer.fee + offer.bonus
    if not offer.penalty:
        return f"You are paid {offer.total(most)}.{offer.at_worst() if most < 0 else ''}"
    return (
        f"You are paid {offer.gross(most)}, {offer.less(offer.penalty)}."
        f"{offer.one_wild_answer(offer.penalty)}{offer.at_worst()}"
    )


def _accuracy_bonus(offer: Offer) -> str:
    half = math.sqrt(math.log(2) / offer.penalty)  # exp(−K·d²) = 2^−(d/half)²
    base = f"{offer.total(offer.fee)} in any case, and " if offer.fee else ""
    paid = f"You are paid {base}a bonus of up to {offer.total(offer.bonus)}"
    off = offer.amounts.distance
    if not offer.many:
        return (
            f"{paid}: all of it for an exact answer, half if your answer is off by {off(half)}, "
            f"and a sixteenth if it is off by {off(2 * half)}. You never owe anything."
        )
    scored, risk = offer.game.questions, float(offer.game.economy.signal.risk(tensor(offer.effort)))
    usual = offer.fee + offer.bonus * (1 + 2 * offer.penalty * risk / scored) ** (-scored / 2)
    alone = half * math.sqrt(scored)
    return (
        f"{paid} for the whole batch: all of it if every answer is exact, half if their root mean "
        f"square error is {off(half)}, and a sixteenth if it is {off(2 * half)}. Working as asked "
        f"earns {offer.total(usual)} on average, which is also your pay if none of your answers "
        f"can be scored. One wild answer is costly: a single one that is off by {off(alone)} "
        f"halves your bonus, and one that is off by {off(3 * alone)} takes nearly all of it. You "
        "never owe anything."
    )


def _contest(offer: Offer) -> str:
    rule = "answer closest to the true value wins {}, which equally close answers share."
    if not offer.many:
        return f"The {rule.format(offer.total(offer.bonus))} The others get nothing."
    prize = offer.total_rate(offer.bonus / offer.game.questions)
    return (
        f"On each scored question, the {rule.format(prize)} You can win up to "
        f"{offer.total(offer.bonus)} in all, and a wild answer loses only its own question."
    )


def _relative_score(offer: Offer) -> str:
    return (
        f"You get a mark, which is {offer.loss_of('your error')}. You are paid "
        f"{offer.gross(offer.fee)}, plus {offer.total_rate(offer.penalty)} for each point by which "
        "your mark is below the others' average, or less that much for each point above it."
        f"{offer.one_wild_answer(offer.penalty)}{offer.at_worst()}"
    )


def _output_agreement(offer: Offer) -> str:
    less = offer.less(offer.penalty, "your answer's distance from the others' average answer")
    wild = offer.one_wild_answer(offer.penalty)
    return f"You are paid {offer.gross(offer.fee)}, {less}.{wild}{offer.at_worst()}"


def _spot_check(offer: Offer) -> str:
    chance = offer.game.economy.verification
    return (
        f"{_comes_out(offer)} You are paid {offer.gross(offer.fee + offer.bonus)}, "
        f"{offer.less(offer.penalty / chance)}. An error counts as 0 where the true value stays "
        f"unknown.{offer.one_wild_answer(offer.penalty / chance)}{offer.at_worst()}"
    )


def _peer(offer: Offer) -> str:
    if offer.game.economy.verification == 1 or offer.penalty == 0:
        return _score(offer)
    return (
        f"{_score(offer)} {_comes_out(offer)} If it does not, the others' pooled estimate takes "
        "its place, and the square is corrected for that estimate's own noise, so that on average "
        "you lose the same. If nobody else has worked either, you are paid "
        f"{offer.total(offer.fee)}."
    )


def _comes_out(offer: Offer) -> str:
    chance = number(100 * offer.game.economy.verification)
    return f"{'Each' if offer.many else 'The'} true value comes out with a chance of {chance}%."


RULES: dict[type | None, Callable[[Offer], str]] = {
    Mechanism: _score,
    mechanisms.AccuracyBonus: _accuracy_bonus,
    mechanisms.Contest: _contest,
    mechanisms.RelativeScore: _relative_score,
    mechanisms.OutputAgreement: _output_agreement,
    mechanisms.CopeSpotCheck: _spot_check,
    mechanisms.CopePeer: _peer,
}


def payment_writer(game: Game) -> type | None:
    """The class that wrote this mechanism's payment, if it and the loss are ours."""
    writer = next(c for c in type(game.mechanism).__mro__ if vars(c).keys() & PAYMENT_METHODS)
    return writer if writer in RULES and type(game.economy.signal).loss in _LOSSES else None
