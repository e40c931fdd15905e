"""The payoff that a user's own learner climbs, with gradients."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from cope_abm.errors import InputError, require
from cope_abm.learning.label_payoff import LabelPayoff, label_maps, present_chances
from cope_abm.market import Bidder
from cope_abm.market.guard import call_function, checked, checked_chances, checked_reports, elements
from cope_abm.market.markets import Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Reporter, View
from cope_abm.market.uniform import latin
from cope_abm.mechanisms import Contracts

ContractRule = Callable[[Tensor, Contracts], Tensor]
"""(types, contracts) -> an effort, or the chance of accepting."""
ReportRule = Callable[[Tensor, Contracts, Tensor, Tensor], Tensor]
"""(types, contracts, effort, observation) -> a report, or the chances [..., L] of the labels."""

OBSERVATIONS = 4  # in each market, where a formula gives the mean payment after an observation
SAMPLED_OBSERVATIONS = 32  # where each is followed by one draw of the truth and of the others
LEAST_STEP = 1e-8  # of the highest bid; a shorter step at an end of the range drowns in rounding


class PayoffEvaluator:
    """What a bid, an effort and a report earn one agent, against the others as they play now.

    It draws `markets` markets once: the others' types and bids, a type for the agent in `types`
    [markets, 1], and the noise of a few `observations` in each. Every call meets these same draws,
    so two plays are compared on common random numbers. In each market it estimates, without bias,

        a·E[u(payment − C(q, θ))] + (1 − a)·u(−decline fee)

    for the effort q and the chance a of accepting, and gives 0 where the bid wins no contract.

    Gradients reach the effort, the report and the chance by autograd, through the cost, the signal
    and the payment. They miss a step in the payment, and in a count that the agent observes. On
    labels they miss nothing: each label is tried in turn, and autograd goes through its chance.

    Contracts come from auctions, solvers and SciPy's laws, where autograd would miss a part of the
    slope in silence. So the bid's gradient is a central difference of the whole payoff, `bid_width`
    to either side in the log-odds of its place in the range. It flows back like any other.
    """

    def __init__(
        self,
        agent: Bidder,
        markets: int,
        rng: np.random.Generator,
        *,
        observations: int | None = None,
        bid_width: float = 0.01,
    ) -> None:
        """The `agent` must have one name.

        By default there are 4 `observations` in each market on labels and where the mean payment
        has a formula, and otherwise 32.
        """
        require(
            agent.names == 1,
            f"a PayoffEvaluator serves an agent with one name, and this one has {agent.names}",
        )
        self._payoff = payoff = Payoff.all_for(agent, agent.rivals)[0]
        if observations is None:
            integrated = payoff.evaluator.exact or agent.game.on_labels
            observations = OBSERVATIONS if integrated else SAMPLED_OBSERVATIONS
        require(min(markets, observations) >= 1, "markets and observations must be at least 1")
        require(0 < bid_width <= 1, f"bid_width must be above 0 and at most 1, not {bid_width:g}")
        self._agent, self._game, self._bid_width = agent, agent.game, bid_width
        self.types = agent.role.types_at(latin(rng, markets)[:, None])
        """The agent's type [markets, 1] in each market."""
        self._markets = payoff.markets(markets, rng, tails=False)
        # One truth an observation, drawn before it: so neither it nor a rival needs a gradient.
        layout = replace(payoff.layout(1, truths=1), observations=observations)
        self._nodes = Nodes.draw(layout, markets, rng)

    def __call__(
        self,
        bids: Tensor | None = None,
        effort: ContractRule | None = None,
        report: ReportRule | None = None,
        accept: ContractRule | None = None,
        *,
        types: Tensor | None = None,
    ) -> Tensor:
        """The payoff [markets, 1] of `bids` [markets, 1], followed by the three rules.

        A rule takes the arguments of the `Bidder` method of its name. Those of `report` have a
        further first axis, for the observations. On labels it gives the chance of each label, on a
        further last axis, and `accept` always gives a chance. A decision that is left out is the
        agent's present one, and one that the game enforces is ignored. `types` replaces the drawn
        types. Whatever broadcasts to its shape will do for a bid, a type or a decision.
        """
        agent, law = self._agent, self._game.bid_range
        for name, rule in {"effort": effort, "report": report, "accept": accept}.items():
            require(rule is None or callable(rule), f"{name} must be a function, as in a Bidder")
        types = self.types if types is None else _decision(types, "the type", self.types, low=0)
        accept = accept if self._game.is_free("participation") else None
        effort = effort if self._game.is_free("effort") else None
        report = report if self._game.is_free("report") else None
        rules = accept, effort, report
        if bids is None or not self._game.is_free("bid"):
            return self._value(types, agent.placed_bids(types), *rules)
        bids = _decision(bids, "the bid", types, law.low, law.high)
        placed = bids.detach()
        payoff = self._value(types, placed, *rules)
        if not (bids.requires_grad and torch.is_grad_enabled()):
            return payoff
        with torch.no_grad():
            place = law.position(placed)
            least = LEAST_STEP * law.high / (law.high - law.low)
            step = (self._bid_width * place * (1 - place)).clamp(min=least)
            lower, higher = law.at(place - step), law.at(place + step)
            rise = self._value(types, higher, *rules) - self._value(types, lower, *rules)
        return payoff + (bids - placed) * rise / (higher - lower)  # adds 0, and that gradient

    def _value(
        self,
        types: Tensor,
        bids: Tensor,
        accept: ContractRule | None,
        effort: ContractRule | None,
        report: ReportRule | None,
    ) -> Tensor:
        agent, payoff, rows = self._agent, self._payoff, torch.arange(len(types))
        with torch.no_grad():
            contracts = self._markets.contracts(rows, bids)[:, :1]
            situations = payoff.situations(self._markets, rows, types, bids, contracts)
        view = situations.view
        if effort:
            chosen = _decision(_ask(effort, types, contracts), "the effort", types, low=0)
            efforts = chosen[..., None]
        else:
            efforts = agent.exerted_efforts(view)
        cost = self._game.cost(efforts, types)
        if self._game.on_labels and (report or agent.treats_questions_alike):
            accepting = self._labelling(situations, efforts.mean(-1), cost, report)
        else:
            ahead = payoff.prospect(situations, efforts, self._reporter(view, report), self._nodes)
            accepting = ahead.mean(payoff.utility(ahead.payments - cost))
        chance = (
            agent.acceptance(view).double() if accept is None else _ask(accept, types, contracts)
        )
        chance = _decision(chance, "the chance of accepting", types, 0, 1)
        return (chance * accepting + (1 - chance) * payoff.declining).where(contracts.hired, 0.0)

    def _labelling(
        self, situations: Situations, effort: Tensor, cost: Tensor, report: ReportRule | None
    ) -> Tensor:
        classes, present = self._agent.signal.label_count, present_chances(self._agent)

        def chances(types: Tensor, contracts: Contracts, effort: Tensor, seen: Tensor) -> Tensor:
            if report is None:
                return present(types, contracts, effort.detach(), seen)
            found = _ask(report, types, contracts, effort, seen)
            checked_chances(found, "the chances of the labels", seen, classes)
            return found.double()

        maps = label_maps(chances, classes, situations.view, effort)
        return LabelPayoff(self._payoff, situations, self._nodes)(effort, maps, cost).mean(0)

    def _reporter(self, view: View, report: ReportRule | None) -> Reporter:
        """`report` on each question, or the agent's present reports, with their gradients."""

        def by_question(efforts: Tensor, seen: Tensor) -> Tensor:
            effort, each = (x.expand_as(seen).movedim(-1, 0).flatten(0, 1) for x in (efforts, seen))
            known = view.map(lambda values: values.expand_as(each))
            sent = _decision(
                _ask(report, known.types, known.contracts, effort, each), "the report", known.types
            )
            describe = elements(each.shape, observation=each.detach())
            checked_reports(sent.detach(), self._game.report_space, "the report", describe)
            return sent.unflatten(0, (seen.shape[-1], -1)).movedim(0, -1)

        def reporter(efforts: Tensor, seen: Tensor) -> Tensor:
            rule = by_question if report else self._agent.reporter(view)
            reports = (rule or self._agent.signal.estimate)(efforts, seen)
            require(
                reports.requires_grad or not seen.requires_grad or (reports == reports[0]).all(),
                "effort pays through the report, so its gradient needs a `report` that is "
                "differentiable in the observation",
            )
            if reports.requires_grad:
                reports.register_hook(_require_finite)
            return reports

        return reporter


def _require_finite(gradient: Tensor) -> None:
    require(
        gradient.isfinite().all(),
        "the payment's gradient in the report is NaN or infinite. A division by 0 does that, even "
        "where `where` discards its result",
    )


def _ask(rule: Any, *known: Tensor | Contracts) -> Tensor:
    return call_function(rule, f"the rule {getattr(rule, '__name__', rule)}", *known)


def _decision(
    value: Tensor | float,
    what: str,
    types: Tensor,
    low: float | None = None,
    high: float | None = None,
) -> Tensor:
    """`value` as float64 in the shape of `types`, checked, and with its gradient."""
    try:
        value = torch.as_tensor(value, dtype=torch.float64).expand_as(types)
    except (TypeError, ValueError, RuntimeError) as error:
        got = f"shape {list(value.shape)}" if hasattr(value, "shape") else type(value).__name__
        raise InputError(f"{what} must fit the shape {list(types.shape)}, not {got}") from error
    checked(value, what, types.shape, elements(types.shape, type=types), low, high)
    return value
