"""The rules of one game."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from cope_abm.economy import Economy, Labels, TypeLaw
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market.batches import WholeBatch
from cope_abm.market.checked_mechanism import CheckedMechanism
from cope_abm.market.draws import sobol
from cope_abm.market.evaluators import Evaluator, Simulation
from cope_abm.market.guard import call, checked_contracts, elements
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.randomness import Randomness, draw_seed, observe_randomness
from cope_abm.market.trial_markets import TrialMarkets
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.runtime.generators import stream

BATCH = 1 << 19  # bids handed to a mechanism at once
LEAST_EFFORT = 1e-12  # times τ: tells nothing, but can be divided by
TRIAL_MARKETS = 8  # only a few, since a solver may be slow
TRIAL_BIDDERS = 1000  # at most, for the same reason


@dataclass(frozen=True)
class Game:
    """The true economy and the announced mechanism, whose own economy is the principal's belief.

    Every call of the mechanism goes through here and has its result checked. Calls with
    the same `seed` and inputs of one shape see the same random numbers, if it draws any.
    """

    economy: Economy
    """The true world."""
    mechanism: Mechanism
    """The announced mechanism."""
    payment_floor: float | None = None  # under limited liability
    decline_fee: float = 0.0  # what an agent pays for declining a contract that it bid for
    forgiving: bool = False
    """Whether a payment or a prediction that is NaN or −∞ counts as ruinous, not as an error."""
    evaluators: tuple[type[Evaluator], ...] = (Simulation, WholeBatch)
    """Those that agree with the market, the fastest first. `with_evaluators` finds them."""
    enforced: frozenset[str] = frozenset()
    """The decisions in which the scenario holds everyone to truthful play."""

    def is_free(self, decision: str) -> bool:
        """Whether an agent chooses its "bid", "participation", "effort" or "report" itself."""
        if decision in self.enforced:
            return False
        if decision == "bid":
            return self.mechanism.takes_bids and not self.on_labels  # where all get one contract
        return decision == "participation" or not self.mechanism.verifies_work

    @property
    def work_is_free(self) -> bool:
        """Whether an agent that has accepted has anything left to choose."""
        return self.is_free("effort") or self.is_free("report")

    @property
    def bid_range(self) -> TypeLaw:
        """The announced law of types, whose range bounds the bids."""
        return self.mechanism.economy.types

    def truthful_bids(self, types: Tensor) -> Tensor:
        return types.clamp(self.bid_range.low, self.bid_range.high)

    def evaluators_for(self, risk_aversion: float) -> list[Evaluator]:
        """The fastest first. A closed form knows only the mean payment, and so not its risk."""
        kinds = [kind for kind in self.evaluators if not (kind.exact and risk_aversion)]
        single = self.one_question_serves(risk_aversion)
        return [kind(self) for kind in kinds if single or kind.by_batch]

    @property
    def questions(self) -> int:
        return self.economy.questions

    def one_question_serves(self, risk_aversion: float) -> bool:
        """Whether a game of one question has the same payoffs as this one.

        The mean of a batch's payments is that of one. But a floor is put under the pay of the whole
        batch, and a larger batch is less risky.
        """
        one_by_one = self.paid_by != "batch_payments" and self.payment_floor is None
        return self.questions == 1 or (one_by_one and not risk_aversion)

    def at_least_some(self, effort: Tensor) -> Tensor:
        """Effort lifted off zero, where an observation's formulas would divide by it."""
        return effort.clamp(min=LEAST_EFFORT * self.economy.signal.prior_effort)

    @property
    def on_labels(self) -> bool:
        return isinstance(self.economy.signal, Labels)

    @property
    def report_space(self) -> ReportSpace:
        return self.economy.signal.report_space

    def observe(self, x: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of an observation of x, after any effort from 0 on."""
        signal = self.economy.signal
        return signal.seen_after(effort, signal.observe(x, self.at_least_some(effort), u))

    def observe_at_score(self, x: Tensor, effort: Tensor, score: Tensor) -> Tensor:
        """The same at the quantile of a normal `score`."""
        signal = self.economy.signal
        seen = signal.observe_at_score(x, self.at_least_some(effort), score)
        return signal.seen_after(effort, seen)

    def pooled(self, efforts: Tensor, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The one effort and observation [..., 1] that tell as much as these [..., names] do."""
        total, mean = efforts.sum(-1, keepdim=True), self.economy.signal.mean
        shares = efforts / self.at_least_some(total)
        return total, mean + (shares * (observations - mean)).sum(-1, keepdim=True)

    def contracts(
        self, bids: Tensor, order: Tensor | None = None, seed: int | None = None
    ) -> Contracts:
        """Contracts for `bids` [markets, bidders]. The mechanism sees the columns in `order`."""
        if order is not None:
            shuffled = self.contracts(bids.gather(1, order), seed=seed)
            return shuffled.map(lambda term: torch.empty_like(bids).scatter_(1, order, term))
        with self.randomness.fixed("contracts", seed, len(bids)):
            return self._checked.contracts(bids)

    def offers(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, seed: int | None = None
    ) -> Contracts:
        """Contracts [markets, B, names] for each row of `bids` [B, names] against `rivals`.

        `seats` [markets, names] are the columns that the bids take among the rivals.
        """
        count, names = bids.shape
        if self.has_random_contracts:  # a call for each bid, so that all meet the same numbers
            seed = draw_seed() if seed is None else seed
            table, parts = seated(bids[:1], rivals, seats), []
            for bid in bids:
                terms = self.contracts(table.scatter(1, seats, bid.expand(seats.shape)), seed=seed)
                parts.append(terms.map(lambda term: term.gather(1, seats)[:, None]))
            return Contracts.cat(parts, 1)
        usable = names == 1 and self.states_offers
        shortcut = usable and call(self.mechanism, "offers", bids[:, 0], rivals, seats[:, 0])
        if shortcut:
            shape, what = (len(rivals), count), f"{type(self.mechanism).__name__}.offers"
            describe = elements(torch.Size(shape), bid=bids[:, 0])
            return checked_contracts(shortcut, what, shape, describe)[..., None]
        rows, parts = max(1, BATCH // (count * (names + rivals.shape[1]))), []
        for others, places in zip(rivals.split(rows), seats.split(rows), strict=True):
            index = places[:, None].expand(-1, count, -1)
            table = seated(bids[:1], others, places)[:, None].repeat(1, count, 1)
            table.scatter_(2, index, bids.expand(index.shape))
            terms = self.contracts(table.flatten(0, 1), seed=seed)
            parts.append(Contracts(*(t.reshape(table.shape).gather(2, index) for t in terms)))
        return Contracts.cat(parts)

    def predict(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        order: Tensor | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """The prediction [markets] from `reports` [markets, bidders], seen in `order`."""
        if order is not None:
            contracts = contracts.map(lambda term: term.gather(1, order))
            accepted, reports = accepted.gather(1, order), reports.gather(1, order)
        with self.randomness.fixed("predict", seed, len(reports)):
            return self._checked.predict(contracts, accepted, reports)

    def payment(
        self, contracts: Contracts, reports: Tensor, truth: Tensor, seed: int | None = None
    ) -> Tensor:
        """The elementwise payment of a mechanism that does not look at the others, floored."""
        inputs = torch.broadcast_tensors(*contracts, reports, truth)
        if not self.has_random_payments:
            with self.randomness.fixed("payments", seed, len(inputs[0])):
                return self._floored(self._checked.payment(Contracts(*inputs[:4]), *inputs[4:]))
        # Numbers are drawn by row, so rows must be markets. Where there are axes of nodes, the
        # innermost of them runs fastest, so that each contract gets evenly spread numbers.
        axes = (-3, -2) if reports.ndim > 2 else (0, 0)
        inputs = [x.transpose(*axes) for x in inputs]
        rows = [x.reshape(-1, x.shape[-1]) for x in inputs]
        with self.randomness.fixed("payments", seed, len(rows[0])):
            due = self._checked.payment(Contracts(*rows[:4]), *rows[4:])
        return self._floored(due).reshape(inputs[0].shape).transpose(*axes)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
        order: Tensor | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """`batch_payments` for one question: `truth` and `verified` are [markets]."""
        question = reports[..., None], truth[:, None], verified[:, None]
        return self.batch_payments(contracts, accepted, *question, order, seed)

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
        order: Tensor | None = None,
        seed: int | None = None,
    ) -> Tensor:
        """What all get per question [markets, bidders]: the floored pay, or minus the decline fee.

        The shapes are those of `Mechanism.batch_payments`. The mechanism sees the columns in
        `order`, and no truth that is not verified.
        """
        if order is not None:
            terms = contracts.map(lambda term: term.gather(1, order))
            answers = accepted.gather(1, order), reports.take_along_dim(order[..., None], 1)
            due = self.batch_payments(terms, *answers, truth, verified, seed=seed)
            return torch.empty_like(due).scatter_(1, order, due)
        shown = truth.where(verified, self.mechanism.economy.signal.mean)
        with self.randomness.fixed("payments", seed, len(reports)):
            due = self._floored(
                self._checked.batch_payments(contracts, accepted, reports, shown, verified)
            )
        if not self.decline_fee:
            return due.where(accepted, 0.0)
        return due.where(accepted, -self.decline_fee * contracts.hired.double())

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        """The mechanism's own statement of the mean payment, elementwise."""
        inputs = torch.broadcast_tensors(*contracts, effort, observation, report)
        return self._checked.expected_payment(Contracts(*inputs[:4]), *inputs[4:])

    @property
    def paid_by(self) -> str:
        """The method that defines the payment: `payment`, `payments` or `batch_payments`."""
        return self._checked.paid_by

    @property
    def pays_by_others(self) -> bool:
        """Whether a payment takes a whole market. Of `batch_payments`, only a trial can tell."""
        if self.paid_by == "batch_payments":
            return all(kind.exact or kind.needs_others for kind in self.evaluators)
        return self.paid_by == "payments"

    @property
    def pays_by_score(self) -> bool:
        """Whether the payment, before any floor, is the default: π + S − K·loss."""
        return inherits(self.mechanism, "payment", Mechanism) and self.paid_by == "payment"

    @property
    def states_offers(self) -> bool:
        """Whether the mechanism has an `offers` that was written for its present `contracts`."""
        stated = not inherits(self.mechanism, "offers", Mechanism)
        return stated and stands_for(self.mechanism, "offers", "contracts")

    @cached_property
    def randomness(self) -> Randomness:
        return observe_randomness(self._checked, self.trial_markets(self.trial_bids))

    def trial_markets(self, bids: Tensor, number: int = 0) -> TrialMarkets:
        """With one question, unless the mechanism looks at a whole batch."""
        questions = self.questions if self.paid_by == "batch_payments" else 1
        return TrialMarkets.draw(self.economy, bids, questions, number)

    @cached_property
    def trial_bids(self) -> Tensor:
        """Bids [markets, bidders] on which the mechanism is tried before any work."""
        bidders = min(self.economy.agents, TRIAL_BIDDERS)
        return self.bid_range.at(sobol(stream(0, "trial"), TRIAL_MARKETS, bidders))

    @property
    def has_random_contracts(self) -> bool:
        return "contracts" in self.randomness.methods

    @property
    def has_random_payments(self) -> bool:
        return "payments" in self.randomness.methods

    @property
    def _checked(self) -> CheckedMechanism:
        return CheckedMechanism(self.mechanism, self.forgiving)

    def _floored(self, due: Tensor) -> Tensor:
        return due if self.payment_floor is None else due.clamp(min=self.payment_floor)


def seated(own: Tensor, others: Tensor, seats: Tensor) -> Tensor:
    """A table [markets, bidders] with `own` in the columns `seats`, and `others` in the rest."""
    free = torch.ones(len(others), seats.shape[1] + others.shape[1], dtype=torch.bool)
    table = others.new_zeros(free.shape).masked_scatter_(free.scatter_(1, seats, False), others)
    return table.scatter_(1, seats, own.expand(seats.shape))
