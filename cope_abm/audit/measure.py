"""What a proposed deviation gains for each type, on fresh markets. No surrogate takes part."""

from collections.abc import Collection
from dataclasses import dataclass

import pandas as pd
import torch
from torch import Tensor

from cope_abm.audit.conduct import conduct_of
from cope_abm.audit.findings import CLAIMS
from cope_abm.audit.gains import Gains
from cope_abm.audit.proposers.proposal import Proposal
from cope_abm.audit.search import Search
from cope_abm.audit.types import error_of_the_mean
from cope_abm.market.gain import Gain, gain
from cope_abm.market.payoff import Sample
from cope_abm.market.strategy import Strategy

FIRST_LOOK = 8  # samples after which a measurement may stop
PRECISION = 0.025  # of a clear gain: the standard error at which it may
FEW_RUNGS = 3  # for precision, or one fewer among others. Only an open verdict climbs higher
ALONE = 1 / 3  # of the markets, for the gain from one decision alone
NOISE_SHARE = 0.95  # of the variance, which the types that are measured anew make
MOST_FOCUS = 6  # times the markets, for those types


def measure(
    search: Search,
    free: Collection[str],
    agents: int = 1,
    *,
    alone: bool = False,
    over: Strategy | None = None,
) -> Gains:
    """Each type's gain from its best deviation in the `free` decisions.

    The gain is over the present play, or `over` another. That from one decision `alone` may be
    rougher. `agents` are audited together, and each could bring a false claim.
    """
    payoff = search.payoff
    types = search.types
    tolerances = search.tolerances
    chosen = search.best_bids(free)
    present = over or search.present
    proposal = Proposal(payoff, types, chosen.bids, search.responder, free)
    may_clear = float(tolerances.weights @ chosen.unconfirmed) <= tolerances.mean
    looks = _Looks(search, proposal, present, CLAIMS * agents, ALONE if alone else 1.0, may_clear)
    found = looks.look()
    if "participation" in free and (cheapest := looks.better_off_declining(found)) is not None:
        proposal.declining_from = cheapest
        found = looks.look()  # the first samples chose it, and so cannot judge it
    # One sample ranks the types, and only the others measure them: no winner's curse.
    ranking = looks.look(samples=1).mean
    for rung in search.budget.rungs[1 : FEW_RUNGS if alone else None]:
        if not (rows := looks.in_doubt(found)).any():
            break
        if not looks.is_clear(found):
            found = looks.anew(rows, rung)
        elif not alone and rung < FEW_RUNGS - payoff.evaluator.needs_others:
            found = looks.look(rung=rung, samples=FIRST_LOOK)

    se = error_of_the_mean(tolerances.weights, found)
    sample = looks.sample()
    no_bid = 1.0 if payoff.game.is_free("bid") else torch.nan
    # Under a payment with steps, a little less effort saves a sure cost, and loses a prize at so
    # few nodes that all samples can miss them. The gain then shows no spread. But the payoff itself
    # varies by about one such node, so its error stands in. A formula has no nodes.
    unseen = (
        found.baseline.std(0) / len(found) ** 0.5 * (search.responder.highest_effort is not None)
    )
    columns = {
        "type": types,
        "weight": tolerances.weights,
        "payoff": found.baseline.mean(0),
        "regret": found.mean,
        "regret_se": found.se.maximum(chosen.noise / 2),
        "unseen": unseen,
        "ranking": ranking,
        "gain_from_bid": chosen.gain,
        "unconfirmed": chosen.unconfirmed + _hidden_loss(search, proposal, sample),
        "bid": search.bids * no_bid,
        "best_bid": chosen.bids * no_bid,
    }
    table = pd.DataFrame({name: values.numpy() for name, values in columns.items()})
    table = table.join(conduct_of(payoff, proposal, present, sample))
    table = table.assign(
        stake=tolerances.stakes.gross.numpy(), tolerance=tolerances.by_type.numpy()
    )
    return Gains(
        table, float(se), tolerances.mean, len(found), agents, looks.markets, search.responder.bound
    )


def _hidden_loss(search: Search, proposal: Proposal, sample: Sample) -> Tensor:
    """What declining may save [types], where the payoff of a contract is within its noise of that.

    A proposal that accepts shows no gain and no noise, so the measurement cannot see this doubt.
    """
    losses = search.types.new_zeros(len(search.types), len(sample.markets))
    rows, situations = search.payoff.hired(proposal, sample)
    if len(rows):
        hidden = search.responder.hidden_loss(situations.view, proposal.free)
        losses.view(-1)[rows] = (hidden * (situations.view.types < proposal.declining_from))[:, 0]
    return losses @ sample.markets.weights


@dataclass
class _Looks:
    """Ever larger samples of one paired gain. Each bound takes one of so many `tests`."""

    search: Search
    proposal: Proposal
    present: Strategy
    tests: int
    share: float  # of the budget's markets
    may_clear: bool  # false if the bids alone leave more than the tolerance unconfirmed
    markets: int = 0  # that were played for a type, at most

    def sample(
        self, rows: Tensor | slice = slice(None), rung: int = 0, times: float = 1.0
    ) -> Sample:
        search = self.search
        styles = search.responder.styles
        slow = "report" in self.proposal.free and any(style.slowness for style in styles)
        return search.budget.sample(
            search.payoff, search.types[rows], search.rng, rung, times * self.share, slow=slow
        )

    def look(
        self,
        rows: Tensor | slice = slice(None),
        rung: int = 0,
        times: float = 1.0,
        *,
        samples: int = 0,
    ) -> Gain:
        """By default in all the budget's samples. The first look may stop earlier."""
        payoff, count, played = self.search.payoff, samples or self.search.budget.samples, []

        def value(strategy: Strategy, sample: Sample) -> Tensor:
            played.append(len(sample.markets))
            return payoff.value(strategy, sample)[None]

        def enough(found: Gain) -> bool:
            return (
                rung == 0
                and len(found) == FIRST_LOOK
                and isinstance(rows, slice)
                and not self.in_doubt(found).any()
            )

        draws = (self.sample(rows, rung, times) for _ in range(count))
        found = gain(
            value, self.proposal, self.present, draws, utility=payoff.utility, enough=enough
        )
        self.markets = max(self.markets, sum(played) // 2)
        return found

    def anew(self, rows: Tensor, rung: int) -> Gain:
        """The types `rows` on a higher rung. All earlier figures are dropped.

        The other types may be quiet only because they missed a rare loss, so keeping theirs would
        be a bias.
        """
        parts = [(rows, self.look(rows, rung, min(len(rows) / int(rows.sum()), MOST_FOCUS)))]
        if not rows.all():
            parts.append((~rows, self.look(~rows, rung - 1)))
        tables = torch.empty(2, len(parts[0][1]), len(rows), dtype=torch.float64)
        for some, found in parts:
            tables[..., some] = torch.stack([found.payoffs, found.baseline])
        return Gain(*tables)

    def overall(self, found: Gain) -> Gain:
        return found.map(lambda payoffs: payoffs @ self.search.tolerances.weights)

    def is_clear(self, found: Gain) -> bool:
        """Whether the mean gain is confirmed, so that only its precision is left to improve."""
        overall = self.overall(found)
        return bool(overall.mean - overall.margin(self.tests) > self.search.tolerances.mean)

    def in_doubt(self, found: Gain) -> Tensor:
        """The types whose noise leaves the verdict open, or leaves a clear gain imprecise.

        Often a few types, whose contracts are barely worth accepting, make nearly all of it.
        """
        tolerances, overall = self.search.tolerances, self.overall(found)
        excess, margin = overall.mean - tolerances.mean, overall.margin(self.tests)
        variances, order = (found.se * tolerances.weights).square().sort(descending=True)
        noisy = order.argsort() <= (variances.cumsum(0) < NOISE_SHARE * variances.sum()).sum()
        if self.is_clear(found):
            return noisy & (overall.se > PRECISION * overall.mean)
        if excess > -margin:  # where only a gain could settle it, one must at least show
            return noisy & (self.may_clear | (excess > 0))
        beyond = found.mean - tolerances.by_type
        return (beyond > 0) & ~(beyond > 2 * found.margin(self.tests * len(beyond))).any()

    def better_off_declining(self, found: Gain) -> float | None:
        """The type from which on the proposal is confirmed to earn less than declining, if any.

        The responder accepts on its estimate of the payment, which a rare and large prize makes
        rough. The measurement has many times its nodes.
        """
        search, markets = self.search, self.sample().markets
        hired = markets.mean(markets.offers(self.proposal.bids[:, None]).hired[..., 0].double())
        declining = Gain(
            -search.payoff.game.decline_fee * hired.expand_as(found.payoffs), found.payoffs
        )
        from_on = declining.map(lambda money: (search.tolerances.weights * money).flip(1).cumsum(1))
        saved, count = (from_on.mean - from_on.margin()).max(0)
        return float(search.types[-1 - count]) if saved > search.tolerances.mean else None
