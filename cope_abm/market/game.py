"""The rules of one game."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from cope_abm.economy import Economy, TypeLaw
from cope_abm.market.draws import sobol, stream
from cope_abm.market.evaluators import Evaluator, Simulation
from cope_abm.market.guard import call, checked, checked_contracts, elements, market_of
from cope_abm.market.overriding import inherits, stands_for
from cope_abm.market.quasi_random import quasi_random_if_wanted
from cope_abm.market.randomness import Randomness, draw_seed
from cope_abm.mechanisms import Contracts, Mechanism
from cope_abm.mechanisms.cope import centralized_efforts

BATCH = 1 << 19  # bids handed to a mechanism at once
RUINOUS = -1e100  # a payment that no agent would choose
LEAST_EFFORT = 1e-12  # times τ: tells nothing, but can be divided by
TRIAL_MARKETS = 8  # only a few, since a solver may be slow
TRIAL_BIDDERS = 1000  # at most, for the same reason


@dataclass(frozen=True)
class Units:
    """Typical sizes when a planner dictates efforts: the scenario's own units."""

    type: float  # of a hired agent
    effort: float  # of a hired agent
    small_effort: float  # of the least busy among them
    cost: float  # the mean over all agents


@dataclass(frozen=True)
class Game:
    """The true economy and the announced mechanism, whose own economy is the principal's belief.

    Every call of the mechanism goes through here and has its result checked. Calls with
    the same seed `seed` and inputs of one shape see the same random numbers, if it draws any.
    """

    economy: Economy
    mechanism: Mechanism
    payment_floor: float | None = None  # under limited liability
    decline_fee: float = 0.0  # what an agent pays for declining a contract that it bid for
    forgiving: bool = False
    """Whether a payment or a prediction that is NaN or −∞ counts as RUINOUS, not as an error."""
    evaluators: tuple[type[Evaluator], ...] = (Simulation,)
    """Those that agree with the market, the fastest first. `with_evaluators` finds them."""

    @property
    def bid_range(self) -> TypeLaw:
        """The announced law of types, whose range bounds the bids."""
        return self.mechanism.economy.types

    @cached_property
    def units(self) -> Units:
        economy = self.economy
        markets = max(16, 2048 // economy.agents)
        types = economy.types.ppf(sobol(stream(0, "units"), markets, economy.agents))
        efforts = centralized_efforts(economy, types)
        if not efforts.any():
            tau = economy.signal.prior_effort
            no_market = economy.value * float(economy.signal.risk(types * 0).max())
            return Units(float(types.median()), tau, tau, 1e-6 * no_market)
        # Where the cost is nearly linear, most agents are hired for next to nothing.
        counts = efforts > 1e-3 * efforts.amax(-1).mean() / economy.agents
        return Units(
            type=float(types[counts].median()),
            effort=float(efforts[counts].median()),
            small_effort=float(efforts[counts].quantile(0.1)),
            cost=float(economy.cost(efforts, types).mean()),
        )

    def truthful_bids(self, types: Tensor) -> Tensor:
        return types.clamp(self.bid_range.low, self.bid_range.high)

    def evaluators_for(self, risk_aversion: float) -> list[Evaluator]:
        """The fastest first. A closed form knows only the mean payment, and so not its risk."""
        return [kind(self) for kind in self.evaluators if not (kind.exact and risk_aversion)]

    def at_least_some(self, effort: Tensor) -> Tensor:
        """Effort lifted off zero, where an observation's formulas would divide by it."""
        return effort.clamp(min=LEAST_EFFORT * self.economy.signal.prior_effort)

    def posterior_sd(self, effort: Tensor) -> Tensor:
        """The standard deviation of x given an observation, in the mean square over those."""
        signal = self.economy.signal
        return signal.sd * (1 + effort / signal.prior_effort).rsqrt()

    def observe(self, x: Tensor, effort: Tensor, u: Tensor) -> Tensor:
        """The quantile `u` of an observation of x. Effort 0 buys nothing but the prior mean."""
        signal = self.economy.signal
        seen = signal.observe(x, self.at_least_some(effort), u)
        return torch.where(effort > 0, seen, signal.mean)

    def contracts(
        self, bids: Tensor, order: Tensor | None = None, seed: int | None = None
    ) -> Contracts:
        """Contracts for bids [markets, bidders], shown to the mechanism in the columns `order`."""
        if order is not None:
            shuffled = self.contracts(bids.gather(1, order), seed=seed)
            return shuffled.map(lambda term: torch.empty_like(bids).scatter_(1, order, term))
        with self._drawing(self.has_random_contracts, seed, len(bids)):
            return self._contracts(bids)

    def offers(
        self, bids: Tensor, rivals: Tensor, seats: Tensor, seed: int | None = None
    ) -> Contracts:
        """Contracts [markets, B, names] for each row of `bids` [B, names] against `rivals`.

        `seats` [markets, names] are the columns that the bids take among the rivals.
        """
        count, names = bids.shape
        if self.has_random_contracts:  # a call for each bid, so that all of them meet the same lots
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
            terms = self.contracts(table.scatter_(2, index, bids.expand(index.shape)).flatten(0, 1))
            parts.append(Contracts(*(t.reshape(table.shape).gather(2, index) for t in terms)))
        return Contracts.cat(parts)

    def predict(self, contracts: Contracts, accepted: Tensor, reports: Tensor) -> Tensor:
        result = self._forgiven(call(self.mechanism, "predict", contracts, accepted, reports))
        what = f"the result of {type(self.mechanism).__name__}.predict"
        return checked(result, what, reports.shape[:1], market_of("reports", reports))

    def payment(
        self, contracts: Contracts, reports: Tensor, truth: Tensor, seed: int | None = None
    ) -> Tensor:
        """The elementwise payment of a mechanism that does not look at the others, floored."""
        inputs = torch.broadcast_tensors(*contracts, reports, truth)
        if not self.has_random_payments:
            return self._floored(self._payment(Contracts(*inputs[:4]), *inputs[4:]))
        # A lot may be drawn for each row, so rows must be markets. Where there are axes of nodes,
        # the innermost of them runs fastest, so that each contract gets its share of even lots.
        axes = (-3, -2) if reports.ndim > 2 else (0, 0)
        inputs = [x.transpose(*axes) for x in inputs]
        rows = [x.reshape(-1, x.shape[-1]) for x in inputs]
        with self._drawing(True, seed, len(rows[0])):
            due = self._payment(Contracts(*rows[:4]), *rows[4:])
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
        """What everyone gets [markets, bidders]: the floored payment, or minus the decline fee.

        `truth` and `verified` are [markets]. The mechanism sees the columns in `order`, and no
        truth that is not verified.
        """
        if order is not None:
            terms = contracts.map(lambda term: term.gather(1, order))
            answers = accepted.gather(1, order), reports.gather(1, order)
            due = self.payments(terms, *answers, truth, verified, seed=seed)
            return torch.empty_like(due).scatter_(1, order, due)
        shown = truth.where(verified, self.mechanism.economy.signal.mean)
        with self._drawing(self.has_random_payments, seed, len(reports)):
            due = self._floored(self._payments(contracts, accepted, reports, shown, verified))
        if not self.decline_fee:
            return due.where(accepted, 0.0)
        return due.where(accepted, -self.decline_fee * contracts.hired.double())

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        """The mechanism's own statement of the mean payment, elementwise."""
        *terms, effort, seen, report = torch.broadcast_tensors(
            *contracts, effort, observation, report
        )
        result = call(self.mechanism, "expected_payment", Contracts(*terms), effort, seen, report)
        what = f"the result of {type(self.mechanism).__name__}.expected_payment"
        describe = elements(report.shape, effort=effort, observation=seen, report=report)
        return checked(self._forgiven(result), what, report.shape, describe)

    @property
    def pays_by_others(self) -> bool:
        """Whether the mechanism writes `payments`, so that a payment takes a whole market."""
        return not inherits(self.mechanism, "payments", Mechanism)

    @property
    def pays_by_score(self) -> bool:
        """Whether the payment, before any floor, is the default: π + S − K·loss."""
        return inherits(self.mechanism, "payment", Mechanism) and not self.pays_by_others

    @property
    def states_offers(self) -> bool:
        """Whether the mechanism has an `offers` that was written for its present `contracts`."""
        stated = not inherits(self.mechanism, "offers", Mechanism)
        return stated and stands_for(self.mechanism, "offers", "contracts")

    @cached_property
    def randomness(self) -> Randomness:
        return Randomness(self.mechanism)

    @cached_property
    def trial_bids(self) -> Tensor:
        """Bids [markets, bidders] on which the mechanism is tried before any work."""
        bidders = min(self.economy.agents, TRIAL_BIDDERS)
        return self.bid_range.at(sobol(stream(0, "trial"), TRIAL_MARKETS, bidders))

    @cached_property
    def has_random_contracts(self) -> bool:
        return self.randomness.are_drawn_by(self._try_contracts)

    @cached_property
    def has_random_payments(self) -> bool:
        return self.randomness.are_drawn_by(partial(self._try_payments, self._trial_contracts))

    @cached_property
    def escapes_seeding(self) -> bool:
        """Whether the mechanism draws from a source that no seed reaches."""
        try_payments = partial(self._try_payments, self._trial_contracts)
        return (self.has_random_contracts and self.randomness.escape_in(self._try_contracts)) or (
            self.has_random_payments and self.randomness.escape_in(try_payments)
        )

    @cached_property
    def _trial_contracts(self) -> Contracts:
        return self.contracts(self.trial_bids, seed=0)

    def _try_contracts(self) -> Tensor:
        return torch.stack(list(self._contracts(self.trial_bids)))

    def _try_payments(self, contracts: Contracts) -> Tensor:
        markets, bidders = self.trial_bids.shape
        draws = self.economy.signal.prior(sobol(stream(0, "trial reports"), markets, bidders + 1))
        verified = (torch.arange(markets) % 2 == 0) | (self.economy.verification == 1)
        due = self._payments(contracts, contracts.hired, draws[:, 1:], draws[:, 0], verified)
        return due.where(contracts.hired, 0.0)

    @contextmanager
    def _drawing(self, draws: bool, seed: int | None, markets: int) -> Iterator[None]:
        if draws:
            with self.randomness.fixed(seed), quasi_random_if_wanted(markets):
                yield
        else:
            yield

    def _contracts(self, bids: Tensor) -> Contracts:
        what = f"{type(self.mechanism).__name__}.contracts"
        result = call(self.mechanism, "contracts", bids.clone())
        return checked_contracts(result, what, bids.shape, market_of("bids", bids))

    def _payment(self, contracts: Contracts, reports: Tensor, truth: Tensor) -> Tensor:
        result = call(self.mechanism, "payment", contracts, reports, truth)
        describe = elements(reports.shape, effort=contracts.effort, report=reports, truth=truth)
        what = f"the result of {type(self.mechanism).__name__}.payment"
        return checked(self._forgiven(result), what, reports.shape, describe)

    def _payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        if not self.pays_by_others:
            return self._payment(contracts, reports, truth[:, None].expand_as(reports))
        result = call(self.mechanism, "payments", contracts, accepted, reports, truth, verified)
        if isinstance(result, Tensor) and result.shape == reports.shape:
            result = result.where(accepted, 0.0)  # a rule need not make sense for the others
        what = f"the result of {type(self.mechanism).__name__}.payments"
        return checked(self._forgiven(result), what, reports.shape, market_of("reports", reports))

    def _forgiven(self, due: Any) -> Any:
        if not (self.forgiving and isinstance(due, Tensor) and due.is_floating_point()):
            return due
        return due.double().nan_to_num(RUINOUS, posinf=torch.inf, neginf=RUINOUS)

    def _floored(self, due: Tensor) -> Tensor:
        return due if self.payment_floor is None else due.clamp(min=self.payment_floor)


def seated(own: Tensor, others: Tensor, seats: Tensor) -> Tensor:
    """A table [markets, bidders] with `own` in the columns `seats`, and `others` in the rest."""
    free = torch.ones(len(others), seats.shape[1] + others.shape[1], dtype=torch.bool)
    table = others.new_zeros(free.shape).masked_scatter_(free.scatter_(1, seats, False), others)
    return table.scatter_(1, seats, own.expand(seats.shape))
