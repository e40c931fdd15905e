"""Each agent's contract in words that a worker would understand."""

import math
from dataclasses import dataclass

from cope_abm.economy import Gaussian
from cope_abm.live.amounts import DIGITS, Amounts, number
from cope_abm.live.pay_terms import RULES, Offer, payment_writer
from cope_abm.market import Game
from cope_abm.mechanisms import Contracts

NOT_HIRED = "You are not hired in this round, so there is nothing to do and nothing to be paid."
IN_LOGS = "All of this, and every error, is worked out in natural logarithms."
UNKNOWN = (
    "Your payment follows the requester's own rule, which is not described here: "
    "ask for it before you accept."
)


@dataclass(frozen=True)
class Wording(Amounts):
    """With `raw`, agents are asked for their own estimates."""

    raw: bool

    def sentences(self, game: Game, contracts: Contracts) -> list[str]:
        """The terms of each of `contracts` [agents]: the work, the payment and declining."""
        payment, found = RULES.get(payment_writer(game)), []
        forfeit = self.answers * game.decline_fee
        declining = [f"Declining costs {self.cents(forfeit)}."] if forfeit else []
        rows = zip(*(column.tolist() for column in (contracts.hired, *contracts)), strict=True)
        for hired, effort, fee, penalty, bonus in rows:
            offer = Offer(effort, fee, penalty, bonus, game, self)
            parts = [*self._work(offer), payment(offer) if payment else UNKNOWN, *declining]
            found.append(" ".join(parts) if hired else NOT_HIRED)
        return found

    def warnings(self, game: Game) -> list[str]:
        if payment_writer(game):
            return []
        return [
            f"The payment of {type(game.mechanism).__name__} cannot be put into words here, since "
            "its rule or its loss is your own. The terms say so: add your own description."
        ]

    def _work(self, offer: Offer) -> list[str]:
        mechanism, many = offer.game.mechanism, self.answers > 1
        signal, effort = mechanism.economy.signal, offer.effort
        usual = number(signal.mean, scale=signal.sd)
        if self.scale.log:
            usual = number(math.exp(signal.mean), scale=math.exp(signal.mean) * signal.sd)
        batch = [f"You answer {self.answers} questions."] * many
        if many and (scored := offer.game.questions) < self.answers:
            batch.append(f"We score {scored} of them, and do not say which.")
        if mechanism.verifies_work:
            return [*batch, "Do the whole task; your work is checked."]
        if effort == 0:
            return [*batch, f"No work is asked of you: answer {usual}, which is the usual value."]
        if isinstance(signal, Gaussian):
            error = self.scale.slope * math.sqrt(1 / effort + signal.shared_variance)  # as sent
            work = f"until your own estimate is typically off by about {self.distance(error, 2)}"
            work += ", apart from the usual bias." if self.scale.corrects else "."
        else:
            work = f"with {number(effort)} units of effort."
        work = f"{'On each, work' if many else 'Work'} {work}"
        weight = signal.prior_effort / (signal.prior_effort + effort)
        move = f"{number(100 * weight)}% of the way toward {usual}, the usual value"
        send = f"Move your estimate {move}, and send that as your answer."
        if self.raw:
            move = f"{self._correction()}move it {move}"
            send = f"Send it as it is: we {move}, and that counts as your answer."
        miss = self.distance(math.sqrt(signal.sd**2 + signal.shared_variance))
        missing = f"A missing answer counts as {usual}, which typically misses by {miss}."
        return [*batch, work, send, *[IN_LOGS] * self.scale.log, *[missing] * many]

    def _correction(self) -> str:
        if not self.scale.corrects:
            return ""
        offset, slope = self.scale.offset, number(self.scale.slope, DIGITS + 1)
        shift = f"{'subtract' if offset > 0 else 'add'} {number(abs(offset), DIGITS + 1)}"
        return (
            f"remove the bias that most people have here (we {shift} and divide by {slope}), then "
        )
