"""Each agent's contract in words that a worker would understand."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cope_abm import mechanisms
from cope_abm.economy import Gaussian, Signal
from cope_abm.economy.numerics import tensor
from cope_abm.economy.signals import GaussianAbsolute
from cope_abm.live.bonuses import whole_cents
from cope_abm.live.scale import Scale
from cope_abm.market import Game
from cope_abm.market.checked_mechanism import PAYMENT_METHODS
from cope_abm.mechanisms import Contracts, Mechanism

DIGITS = 3  # significant ones, in a sentence
WILD_MISS = 5  # prior standard deviations: the error of the wild answer that the terms price
LARGEST_LOG = 30  # a larger error in logarithms is worded as this one
NOT_HIRED = "You are not hired in this round, so there is nothing to do and nothing to be paid."
UNKNOWN = (
    "Your payment follows the requester's own rule, which is not described here: "
    "ask for it before you accept."
)
_LOSSES = {Signal.loss: "the square of {}", GaussianAbsolute.loss: "{}"}


@dataclass(frozen=True)
class Wording:
    """`currency` stands before each amount. With `raw`, agents are asked for their own estimate.

    A contract pays for so many `answers`, which are scored on the `scale`.
    """

    currency: str
    raw: bool
    answers: int
    scale: Scale

    def sentences(self, game: Game, contracts: Contracts) -> list[str]:
        """The terms of each of `contracts` [agents]: the work, the payment and declining."""
        payment, found, forfeit = _payment_rule(game), [], self.answers * game.decline_fee
        declining = [f"Declining costs {self.cents(forfeit)}."] if forfeit else []
        rows = zip(*(column.tolist() for column in (contracts.hired, *contracts)), strict=True)
        for hired, effort, fee, penalty, bonus in rows:
            offer = Offer(effort, fee, penalty, bonus, game, self)
            parts = [*self._work(offer), payment(offer) if payment else UNKNOWN, *declining]
            found.append(" ".join(parts) if hired else NOT_HIRED)
        return found

    def warnings(self, game: Game) -> list[str]:
        if _payment_rule(game):
            return []
        return [
            f"The payment of {type(game.mechanism).__name__} cannot be put into words here, since "
            "its rule or its loss is your own. The terms say so: add your own description."
        ]

    def cents(self, amount: float) -> str:
        """A sum that may be paid, rounded as the bonus list rounds it."""
        return self._signed(amount, f"{int(whole_cents(abs(amount))) / 100:,.2f}")

    def rate(self, amount: float) -> str:
        """Money for each unit of something, with more places where three digits need them."""
        size = abs(amount)
        exact = size >= 1 or float(_number(size)) == round(size, 2)
        return self._signed(amount, f"{size:,.2f}" if exact else _number(size))

    def distance(self, error: float, digits: int = DIGITS) -> str:
        """An error on the game's scale, to follow "off by"."""
        if not self.scale.log:
            return _number(error, digits)
        error = min(error, LARGEST_LOG)
        return f"a factor of {_number(math.exp(error), digits, scale=math.expm1(error))}"

    def _signed(self, amount: float, digits: str) -> str:
        return f"{'minus ' if amount < 0 else ''}{self.currency}{digits}"

    def _work(self, offer: "Offer") -> list[str]:
        mechanism, many = offer.game.mechanism, self.answers > 1
        signal, effort = mechanism.economy.signal, offer.effort
        usual = _number(signal.mean, scale=signal.sd)
        if self.scale.log:
            usual = _number(math.exp(signal.mean), scale=math.exp(signal.mean) * signal.sd)
        batch = [f"You answer {self.answers} questions."] * many
        if many and (scored := offer.game.questions) < self.answers:
            batch.append(f"We score {scored} of them, and do not say which.")
        if mechanism.verifies_work:
            return [*batch, "Do the whole task; your work is checked."]
        if effort == 0:
            return [*batch, f"No work is asked of you: answer {usual}, which is the usual value."]
        if isinstance(signal, Gaussian):
            error = self.distance(math.sqrt(1 / effort + signal.shared_variance), digits=2)
            work = f"until your own estimate is typically off by about {error}."
        else:
            work = f"with {_number(effort)} units of effort."
        work = f"{'On each, work' if many else 'Work'} {work}"
        weight = signal.prior_effort / (signal.prior_effort + effort)
        move = f"{_number(100 * weight)}% of the way toward {usual}, the usual value"
        send = f"Move your estimate {move}, and send that as your answer."
        if self.raw:
            move = f"{self._correction()}move it {move}"
            send = f"Send it as it is: we {move}, and that counts as your answer."
        logs = [
            "All of this, and every error, is worked out in natural logarithms."
        ] * self.scale.log
        miss = self.distance(math.sqrt(signal.sd**2 + signal.shared_variance))
        missing = f"A missing answer counts as {usual}, which typically misses by {miss}."
        return [*batch, work, send, *logs, *[missing] * many]

    def _correction(self) -> str:
        if not self.scale.corrects:
            return ""
        offset, slope = self.scale.offset, _number(self.scale.slope, DIGITS + 1)
        shift = f"{'subtract' if offset > 0 else 'add'} {_number(abs(offset), DIGITS + 1)}"
        return (
            f"remove the bias that most people have here (we {shift} and divide by {slope}), then "
        )


@dataclass(frozen=True)
class Offer:
    """One agent's contract per question, and what it takes to word it."""

    effort: float
    fee: float
    penalty: float
    bonus: float
    game: Game
    wording: Wording

    @property
    def many(self) -> bool:
        return self.wording.answers > 1

    def total(self, amount: float) -> str:
        """What a sum for each question comes to for the whole batch."""
        return self.wording.cents(self.wording.answers * amount)

    def gross(self, amount: float) -> str:
        """The same before a penalty. For one answer it keeps three digits, as the penalty does."""
        return self.total(amount) if self.many else self.wording.rate(amount)

    def total_rate(self, amount: float) -> str:
        return self.wording.rate(self.wording.answers * amount)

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
            f" One scored answer that is off by {self.wording.distance(miss)} costs you "
            f"{self.total(penalty * loss)}."
        )

    def at_worst(self) -> str:
        floor = self.game.payment_floor
        if floor is None:
            return " The result can be negative, and then you owe it."
        if floor < 0:
            return f" The result can be negative, but you never owe more than {self.total(-floor)}."
        return " You never owe anything."


def _number(value: float, digits: int = DIGITS, scale: float | None = None) -> str:
    """`digits` digits of `value`, or as many places as those of `scale` take; no exponent."""
    size = abs(scale or value) or 1.0
    rounded = round(value, digits - 1 - math.floor(math.log10(size))) + 0.0  # no negative zero
    return str(np.format_float_positional(rounded, trim="-"))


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
    paid, off = (
        f"You are paid {base}a bonus of up to {offer.total(offer.bonus)}",
        offer.wording.distance,
    )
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
    chance = _number(100 * offer.game.economy.verification)
    return f"{'Each' if offer.many else 'The'} true value comes out with a chance of {chance}%."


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
    writers = (c for c in type(game.mechanism).__mro__ if vars(c).keys() & PAYMENT_METHODS)
    return _RULES.get(next(writers)) if type(game.economy.signal).loss in _LOSSES else None
