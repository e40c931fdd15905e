"""Steps 2 to 5 for one agent: each type's best joint deviation, measured on fresh markets."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.audit.bid_search.jumps import find_jumps
from cope_abm.audit.bid_search.rated import BidSearch, bid_grid
from cope_abm.audit.budget import Budget
from cope_abm.audit.responders.numerical import find_responder
from cope_abm.audit.responders.response import DeviationSet, Offers
from cope_abm.audit.sampling.sample import (
    Means,
    Play,
    Sample,
    declining_from,
    gains_in,
    payoffs_in,
    present_play,
    responding,
)
from cope_abm.audit.sampling.stakes import ONE_TYPE, Stakes, Tolerances
from cope_abm.audit.sampling.types import draw_types, variance_between_types
from cope_abm.audit.verdict.findings import CLAIMS, Scope, decisions_in
from cope_abm.audit.verdict.gains import Gains
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.bidding_opponents import draw_opponents

PRECISION = 0.015  # of a clear gain: the standard error at which its measurement may stop
FIRST_LOOK = 8  # samples after which it may stop
NOISE_SHARE = 0.95  # of the variance, which the types that are measured anew make
MOST_MARKETS = 24  # times the budget's, for those types
NEGLIGIBLE = 0.1  # of the tolerance: for less, a decision is left as it is


class Search:
    """Draws the types and finds the best responses once, for any number of deviation sets.

    tolerance: the share of the net stake that counts as no gain.
    least_stake: a floor under the stakes, in money.
    agents: how many are audited together, each of whom could bring a false claim.
    """

    def __init__(
        self,
        agent: Bidder,
        tolerance: float,
        budget: Budget,
        rng: np.random.Generator,
        least_stake: float = 0.0,
        agents: int = 1,
    ) -> None:
        self.agent, self.rng, self.agents = agent, rng, agents
        self.budget = budget.suited_to(agent, rng)
        game = agent.game
        scans = budget.thorough and game.mechanism.takes_bids
        self.jumps = find_jumps(agent, rng) if scans else tensor([]).view(0, 2)
        self.types, self.weights = draw_types(agent, self.budget.strata, self.jumps[:, 0], rng)
        stakes = Stakes.measure(agent, self.types, 2 * self.budget.markets, rng)
        self.tolerances = Tolerances(tolerance, self.weights, stakes, least_stake)
        self.present = present_play(agent, self.types)
        grid = self.present.bids[:1]
        if game.is_free("bid"):
            grid = bid_grid(game.bid_range, self.budget.bids, self.jumps)
        covered = torch.cat([grid, self.present.bids]).unique()
        covered = torch.cat([covered, (covered[1:] + covered[:-1]) / 2])
        negligible = stakes.negligible(NEGLIGIBLE * tolerance)
        self.responder = find_responder(agent, covered, negligible, budget.precision, rng)
        self.bid_search = BidSearch(agent, self.responder, grid, self.jumps, self.budget, rng)
        self.error_bounds = self._error_bounds()

    def gains(self, deviations: DeviationSet = DeviationSet.ALL, over: Play | None = None) -> Gains:
        """Each type's gain from its best deviation in the decisions `deviations`.

        The gain is over the present play, or `over` another. With weights w over the types, and the
        gain g[s, θ] in the independent sample s, the mean regret and its variance are

            mean over s of Σ w·g[s, θ]      var over s of (Σ w·g[s, θ])/samples + Σ (Δ w·ḡ)²,

        where Δ is the difference between the two types of a stratum.
        """
        types, present, payoff = self.types, over or self.present, self.agent.payoff
        # The rating of the present bid is lowered by its error bound, and may be that far off too.
        negligible = NEGLIGIBLE * self.tolerances.by_type / ONE_TYPE + 2 * self.error_bounds
        chosen = self.bid_search.best(types, present.bids, deviations, negligible)
        plays = [present, responding(chosen.bids, self.responder, deviations)]
        alone = deviations is not DeviationSet.ALL
        found = self._measure(plays, alone=alone)
        may_decline = DeviationSet.PARTICIPATION in deviations.left_by(self.agent.game)
        cheapest = self._better_off_declining(found) if may_decline else None
        if cheapest is not None:
            plays[1] = declining_from(cheapest, plays[1])
            found = self._measure(plays, alone=alone)  # those samples chose it
        # The first sample ranks the types, and only the others measure them: no winner's curse.
        first, *fresh = found
        earned, deviating = self._sharpen(payoffs_in(payoff, fresh), plays)
        gains = deviating - earned
        regret = gains.mean(0)
        between_types = variance_between_types(self.weights, regret)
        se = ((gains @ self.weights).var() / len(fresh) + between_types).sqrt()

        no_bid = 1.0 if self.agent.game.is_free("bid") else torch.nan
        columns = {
            "type": types,
            "weight": self.weights,
            "payoff": earned.mean(0),
            "regret": regret,
            "regret_se": gains.std(0).maximum(chosen.noise) / len(fresh) ** 0.5,
            "unseen": self._unseen(earned),
            "ranking": gains_in(payoff, [first])[0],
            "gain_from_bid": chosen.gain,
            "unconfirmed": chosen.unconfirmed,
            "bid": present.bids * no_bid,
            "best_bid": chosen.bids * no_bid,
            **_conduct(*(_mean(play) for play in zip(*fresh, strict=True))),
            "stake": self.tolerances.stakes.gross,
            "tolerance": self.tolerances.by_type,
        }
        table = {"group": self.agent.label, **{k: v.numpy() for k, v in columns.items()}}
        allowed = self.tolerances.mean
        return Gains(pd.DataFrame(table), float(se), allowed, len(fresh), self.agents)

    def _measure(self, plays: list[Play], *, alone: bool) -> list[list[Means]]:
        """Fresh samples: one to rank the types, and then more until they would change nothing.

        The gain from one decision `alone` may be rougher, and stops once it is seen to be 0.
        """
        found: list[list[Means]] = []
        while len(found) <= (FIRST_LOOK if alone else self.budget.replicates):
            sample = Sample.draw(self.agent, self.budget.markets, self.rng, self.budget.layout)
            found.append(sample.measure(self.types, plays))
            gains = gains_in(self.agent.payoff, found)
            if alone and len(found) > 2 and not gains.any():
                break
            if len(found) == 1 + FIRST_LOOK and self._settled(gains):
                break
        return found

    def _better_off_declining(self, found: list[list[Means]]) -> float | None:
        """The type from which on the deviation was measured to earn less than declining, if any.

        The responder accepts on its estimate of the payment, which a rare and large prize makes
        rough. The measurement has many times its nodes.
        """
        chosen = _mean([deviation for _, deviation in found])
        losses = -self.agent.game.decline_fee * chosen["hired"] - chosen["payoff"]
        saved, count = (self.weights * losses).flip(0).cumsum(0).max(0)
        return float(self.types[-1 - count]) if saved > self.tolerances.mean else None

    def _unseen(self, payoffs: Tensor) -> Tensor:
        """The least error [types] of a gain, given the present `payoffs` [samples, types].

        Under a payment with steps, a little less effort saves a sure cost, and loses a prize at so
        few nodes that all samples can miss them. The gain then shows no spread. But the payoff
        itself varies by about one such node, so its error stands in. A formula has no nodes.
        """
        if self.responder.highest_effort is None:
            return torch.zeros_like(self.types)
        return payoffs.std(0) / len(payoffs) ** 0.5

    def _sharpen(self, payoffs: Tensor, plays: list[Play]) -> Tensor:
        """Measure anew the types whose `payoffs` [plays, samples, types] leave the verdict open.

        They get twice the work that all types had, and their first figures are dropped.
        """
        payoffs = payoffs.clone()

        def measure(rows: Tensor, times: int) -> None:
            markets = self.budget.markets * min(times, MOST_MARKETS)
            theirs = [Play(play.bids[rows], play.respond) for play in plays]
            found = []
            for _ in range(payoffs.shape[1]):
                sample = Sample.draw(self.agent, markets, self.rng, self.budget.layout)
                found.append(sample.measure(self.types[rows], theirs))
            payoffs[..., rows] = payoffs_in(self.agent.payoff, found)

        if not self.budget.thorough:
            return payoffs
        work = 2 * len(self.types)
        if (noisy := self._blurring_the_mean(payoffs[1] - payoffs[0])).any():
            measure(noisy, work // int(noisy.sum()))
            # The others may be quiet only because they missed a rare loss: that would be a bias.
            if not noisy.all():
                measure(~noisy, 1)
        if (gaining := self._above_their_tolerance(payoffs[1] - payoffs[0])).any():
            measure(gaining, work // int(gaining.sum()))
        return payoffs

    def _blurring_the_mean(self, gains: Tensor) -> Tensor:
        """Which types are the noisiest, if the mean gain could lie on either side of the tolerance.

        Often a few types, whose contracts are barely worth accepting, make nearly all the noise.
        """
        means = gains @ self.weights
        is_open = abs(means.mean() - self.tolerances.mean) < self._margin(means)
        variances, order = (gains * self.weights).var(0).sort(descending=True)
        count = (variances.cumsum(0) < NOISE_SHARE * variances.sum()).sum() + 1
        return is_open & (order.argsort() < count)

    def _above_their_tolerance(self, gains: Tensor) -> Tensor:
        """Which types seem to gain, if they alone stand in the way of `no-gain-found`."""
        means = gains @ self.weights
        within = means.mean() + self._margin(means) <= self.tolerances.mean
        return within & (gains.mean(0) > self.tolerances.by_type)

    def _settled(self, gains: Tensor) -> bool:
        """Whether gains [samples, types] are precise, or safely within the tolerance."""
        means, allowed = gains @ self.weights, self.tolerances.mean
        by_type = gains.mean(0).abs() + self._margin(gains)
        within = means.mean().abs() + self._margin(means) <= allowed
        precise = means.std() / len(means) ** 0.5 <= PRECISION * (means.mean() - allowed)
        return bool((within and (by_type <= self.tolerances.by_type).all()) or precise)

    def _margin(self, samples: Tensor) -> Tensor:
        """By how much the mean of `samples` [samples, ...] must pass a bound, as in `Gains`."""
        return critical_t(len(samples), CLAIMS * self.agents) * samples.std(0) / len(samples) ** 0.5

    def scope(self, samples: int) -> Scope:
        """What was tried, given that the choice was measured on so many `samples`."""
        game = self.agent.game
        return Scope(
            types=len(self.types),
            bids=len(self.bid_search.grid) if game.is_free("bid") else 0,
            jumps=len(self.jumps),
            **decisions_in(game),
            highest_effort=self.responder.highest_effort,
            markets=samples * self.budget.markets,
            questions=game.questions,
            blind_spots=self.responder.largest_error_bound > float(self.tolerances.by_type.min()),
        )

    def _error_bounds(self) -> Tensor:
        """The responder's mean error bound [types] for the contracts that the present bids get."""
        opponents = draw_opponents(self.agent, self.budget.markets, self.rng)
        contracts = opponents.offers(self.present.bids[:, None]).map(
            lambda term: term.reshape(-1, 1)
        )
        offers = Offers(self.present.bids.repeat(self.budget.markets)[:, None], contracts)
        error_bounds = self.responder.error_bound(offers) * contracts.hired
        return opponents.mean(error_bounds.view(-1, len(self.types)))


def _mean(samples: Sequence[Means]) -> Means:
    return {name: torch.stack([one[name] for one in samples]).mean(0) for name in samples[0]}


def _conduct(present: Means, deviating: Means) -> dict[str, Tensor]:
    """What each type does under the contracts that it accepts, as columns [types] of the table."""
    accepted = deviating["accepted"]
    return {
        "hired": deviating["hired"],
        "declined": (1 - accepted / deviating["hired"]).nan_to_num(0.0),
        "effort": deviating["effort"] / accepted,
        "requested_effort": deviating["requested"] / accepted,
        "report_offset": deviating["offset"] / accepted,
        "report_slope": (deviating["product"] / deviating["spread"]).nan_to_num(0.0),
        "report_distance": (deviating["square"] / accepted).sqrt(),
        "present_declined": (1 - present["accepted"] / present["hired"]).nan_to_num(0.0),
        "present_effort": present["effort"] / present["accepted"],
    }
