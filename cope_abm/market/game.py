"""The rules of one game."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from cope_abm.economy import Economy, Labels, TypeLaw
from cope_abm.economy.report_spaces import ReportSpace
from cope_abm.market.checked_mechanism import CheckedMechanism
from cope_abm.market.guard import call, checked_contracts, elements
from cope_abm.market.lots import CallDraws, Lots, Seed
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.trial_markets import TrialMarkets
from cope_abm.market.uniform import sobol
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.mechanisms.base import drawing_from
from cope_abm.runtime.generators import GLOBAL, digest, reproducible, stream

DECISIONS = ("bid", "participation", "effort", "report")
LEAST_EFFORT = 1e-12  # times τ: tells nothing, but can be divided by
TRIAL_MARKETS = 8  # only a few, since a solver may be slow
TRIAL_BIDDERS = 1000  # at most, for the same reason


@dataclass(frozen=True, eq=False)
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
    enforced: frozenset[str] = frozenset()
    """The decisions in which the scenario holds everyone to truthful play."""

    # What an agent may do.

    def is_free(self, decision: str) -> bool:
        """Whether an agent chooses its "bid", "participation", "effort" or "report" itself."""
        if decision in self.enforced:
            return False
        if decision == "bid":
            return self.mechanism.takes_bids and not self.on_labels  # where all get one contract
        return decision == "participation" or not self.mechanism.verifies_work

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(filter(self.is_free, DECISIONS))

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

    @property
    def on_labels(self) -> bool:
        return isinstance(self.economy.signal, Labels)

    @property
    def report_space(self) -> ReportSpace:
        return self.economy.signal.report_space

    @cached_property
    def common_contract(self) -> Contracts:
        """[1, 1]: on labels everyone gets the same one, as `check_one_contract` makes sure."""
        return self.contracts(self.trial_bids[:1], seed=0)[:, :1]

    # The work.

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

    def cost(self, efforts: Tensor, types: Tensor) -> Tensor:
        """The mean cost [...] per question of `efforts` [..., questions] to `types` [...]."""
        return self.economy.cost(*torch.broadcast_tensors(efforts, types[..., None])).mean(-1)

    def at_least_some(self, effort: Tensor) -> Tensor:
        """Effort lifted off zero, where an observation's formulas would divide by it."""
        return effort.clamp(min=LEAST_EFFORT * self.economy.signal.prior_effort)

    def observe(self, x: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of an observation of x, after any effort from 0 on."""
        signal = self.economy.signal
        return signal.seen_after(effort, signal.observe(x, self.at_least_some(effort), u))

    def pooled(self, efforts: Tensor, observations: Tensor) -> tuple[Tensor, Tensor]:
        """The one effort and observation that tell as much as these [..., names, questions] do."""
        total, mean = efforts.sum(-2, keepdim=True), self.economy.signal.mean
        shares = efforts / self.at_least_some(total)
        return total, mean + (shares * (observations - mean)).sum(-2, keepdim=True)

    # The mechanism.

    def contracts(self, bids: Tensor, order: Tensor | None = None, seed: Seed = None) -> Contracts:
        """Contracts for `bids` [markets, bidders]. The mechanism sees the columns in `order`."""
        if order is not None:
            shuffled = self.contracts(bids.gather(1, order), seed=seed)
            return shuffled.map(lambda term: torch.empty_like(bids).scatter_(1, order, term))
        with self.drawing("contracts", seed, len(bids)):
            return self._checked.contracts(bids)

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts | None:
        """What `Mechanism.offers` gives, if that was written for its present `contracts`."""
        stated = not inherits(self.mechanism, "offers", Mechanism) and not self.has_random_contracts
        if not (stated and stands_for(self.mechanism, "offers", "contracts")):
            return None
        found = call(self.mechanism, "offers", bids, rivals, seats)
        shape = torch.Size([len(rivals), len(bids)])
        what = f"{type(self.mechanism).__name__}.offers"
        return found and checked_contracts(found, what, shape, elements(shape, bid=bids))

    def predictions(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        order: Tensor | None = None,
        seed: Seed = None,
    ) -> Tensor:
        """[markets, questions], from `reports` [markets, bidders, questions] seen in `order`."""
        if order is not None:
            contracts, accepted, reports = _in_order(order, contracts, accepted, reports)
        with self.drawing("predict", seed, len(reports)):
            each = [self._checked.predict(contracts, accepted, one) for one in reports.unbind(-1)]
        return torch.stack(each, -1)

    def batch_payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
        order: Tensor | None = None,
        seed: Seed = None,
    ) -> Tensor:
        """What all get per question [markets, bidders]: the floored pay, or minus the decline fee.

        The shapes are those of `Mechanism.batch_payments`. The mechanism sees the columns in
        `order`, and no truth that is not verified.
        """
        if order is not None:
            known = _in_order(order, contracts, accepted, reports)
            due = self.batch_payments(*known, truth, verified, seed=seed)
            return torch.empty_like(due).scatter_(1, order, due)
        shown = truth.where(verified, self.mechanism.economy.signal.mean)
        with self.drawing("payments", seed, len(reports)):
            due = self._checked.batch_payments(contracts, accepted, reports, shown, verified)
        declined = -self.decline_fee * contracts.hired.double() if self.decline_fee else 0.0
        return self._floored(due).where(accepted, declined)

    def payment(self, contracts: Contracts, reports: Tensor, truth: Tensor, lots: Lots) -> Tensor:
        """The elementwise payment [..., names] of a rule that ignores the others, floored."""
        inputs = list(torch.broadcast_tensors(*contracts, reports, truth))
        shape, seed = inputs[0].shape, lots.seed
        if self.has_random_payments:  # a rule draws for rows, so those must be markets
            inputs = [x.reshape(-1, shape[-1]) for x in inputs]
        fixed: Seed = lots.rows(*shape[:-1]) if self.has_random_payments else seed
        with self.drawing("payments", fixed, len(inputs[0])):
            due = self._checked.payment(Contracts(*inputs[:4]), *inputs[4:])
        return self._floored(due).reshape(shape)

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

    # What the mechanism leaves to chance.

    @contextmanager
    def drawing(self, method: str, seed: Seed, markets: int) -> Iterator[None]:
        """To be entered around one call of `method`, whose random numbers `seed` then fixes."""
        draws = CallDraws(method, seed, markets)
        seeding = reproducible(draws.seed) if self.sources[method] == "global" else nullcontext()
        with seeding, drawing_from(draws):
            yield

    @cached_property
    def sources(self) -> dict[str, str | None]:
        """Whether each method was seen to draw "lots", or from a "global" generator."""
        trial, mechanism = self.trial_markets(self.trial_bids), self._checked
        found: dict[str, str | None] = {}

        def watched(method: str, function: Callable[..., Any], *arguments: Any) -> Any:
            draws = CallDraws(method, 0, len(trial.bids))
            with reproducible(0), drawing_from(draws):
                before, result = list(map(digest, GLOBAL)), function(*arguments)
                moved = before != list(map(digest, GLOBAL))
            found[method] = "global" if moved else "lots" if draws.drawn else None
            return result

        contracts = watched("contracts", mechanism.contracts, trial.bids)
        deal, outcome = (contracts, contracts.hired), (trial.truth, trial.verified)
        watched("predict", mechanism.predict, *deal, trial.reports[..., 0])
        watched("payments", mechanism.batch_payments, *deal, trial.reports, *outcome)
        return found

    @property
    def has_random_contracts(self) -> bool:
        return self.sources["contracts"] is not None

    @property
    def has_random_payments(self) -> bool:
        return self.sources["payments"] is not None

    @property
    def draws_by_row(self) -> bool:
        """Whether two bids meet the same numbers only in the same row of two calls."""
        return self.sources["contracts"] == "global"

    @cached_property
    def trial_bids(self) -> Tensor:
        """Bids [markets, bidders] on which the mechanism is tried before any work."""
        bidders = min(self.economy.agents, TRIAL_BIDDERS)
        return self.bid_range.at(sobol(stream(0, "trial"), TRIAL_MARKETS, bidders))

    def trial_markets(self, bids: Tensor, number: int = 0) -> TrialMarkets:
        """With one question, unless the mechanism looks at a whole batch."""
        questions = self.questions if self.paid_by == "batch_payments" else 1
        return TrialMarkets.draw(self.economy, bids, questions, number)

    @property
    def _checked(self) -> CheckedMechanism:
        return CheckedMechanism(self.mechanism, self.forgiving)

    def _floored(self, due: Tensor) -> Tensor:
        return due if self.payment_floor is None else due.clamp(min=self.payment_floor)


def _in_order(
    order: Tensor, contracts: Contracts, accepted: Tensor, reports: Tensor
) -> tuple[Contracts, Tensor, Tensor]:
    terms = contracts.map(lambda term: term.gather(1, order))
    return terms, accepted.gather(1, order), reports.take_along_dim(order[..., None], 1)
