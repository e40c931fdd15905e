"""The form of the pay for a batch, which tells the search where a gain cannot lie.

If the pay is a sum with a like term for each question, every term has the same best effort and
report. Any other pay may reward an agent who treats the questions unlike. The form is recognised by
paying made-up batches. They hold the patterns that rules commonly look for, but can miss a prize
for a rare one.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.economy.numerics import score_of
from cope_abm.economy.significance import critical_chi_squared
from cope_abm.market import Game
from cope_abm.market.payoff import Payoff
from cope_abm.market.uniform import uniform
from cope_abm.runtime.generators import stream

REPORTS = 1 << 16  # in all trial markets together
FEWEST_MARKETS, MOST_MARKETS = 64, 4096
EQUAL = 1e-5  # of what the reports change: pay that was computed in single precision errs less
ROUNDING = 1e-12  # of the whole pay
SEEDS = 16  # under which each batch is paid, where the mechanism draws at random
AUDITS = 100  # share one error rate, so that chance hardly ever makes like positions seem unlike


class Form(NamedTuple):
    adds_up: bool
    """Whether the pay is a sum with a term for each question."""
    pairwise: bool
    """Whether it is a sum over pairs of a report and a question, as correlated agreement is."""
    alike: bool
    """Whether the order of the questions makes no difference."""


def batch_form(payoff: Payoff) -> Form:
    if payoff.questions == 1:
        return Form(True, True, True)
    trial = _Trial(payoff.forgiving().game)
    adds_up = trial.adds_up("own", "others", "truth")
    pairwise = adds_up or (trial.adds_up("own") and trial.adds_up("others", "truth"))
    return Form(adds_up, pairwise, trial.treats_positions_alike())


class _Batch(NamedTuple):
    """Each is [markets, 1, questions], but the others' reports have a row for every bidder."""

    own: Tensor
    others: Tensor
    truth: Tensor
    verified: Tensor

    def taking(self, other: "_Batch", parts: tuple[str, ...], questions: Tensor) -> "_Batch":
        """This batch, with those `parts` of the `other` on those `questions`."""
        return self._replace(
            **{part: getattr(other, part).where(questions, getattr(self, part)) for part in parts}
        )


class _Trial:
    """Markets with contracts, and two unrelated batches for the first hired bidder of each."""

    def __init__(self, game: Game) -> None:
        self.game, self.rng, bidders = game, stream(0, "batch form"), game.trial_bids.shape[1]
        markets = min(max(REPORTS // (bidders * game.questions), FEWEST_MARKETS), MOST_MARKETS)
        # Low bids are the more common, since some mechanisms hire nobody else.
        bids = game.bid_range.at(uniform(self.rng, markets, bidders) ** 2)
        self.contracts = game.contracts(bids, seed=0)
        self.seat = self.contracts.hired.double().argmax(1, keepdim=True)
        self.shape = markets, 1, game.questions
        self.first, self.second = self._batch(), self._batch()
        changes = (self.pay(self.first) - self.pay(self.second)).abs()
        self.usual_change = changes[changes > 0].median().nan_to_num(0.0)

    def pay(self, batch: _Batch, seed: int = 0) -> Tensor:
        """The agent's pay [markets]."""
        reports = batch.others.scatter(1, self.seat[..., None].expand(self.shape), batch.own)
        given = self.contracts.hired, reports, batch.truth[:, 0], batch.verified[:, 0]
        paid = self.game.batch_payments(self.contracts, *given, seed=seed)
        return paid.gather(1, self.seat)[:, 0]

    def adds_up(self, *parts: str) -> bool:
        """Whether two batches that differ in `parts` earn as much after swapping some questions."""
        some = self._uniform() < uniform(self.rng, self.shape[0], 1, 1)
        halves = (some & False, some | True, some, ~some)
        paid = [self.pay(self.first.taking(self.second, parts, half)) for half in halves]
        return not self._beyond_rounding(paid[0] + paid[1] - paid[2] - paid[3], *paid).any()

    def treats_positions_alike(self) -> bool:
        """Whether shuffling the questions leaves the pay as it is, or its law if it is random."""
        order = self._uniform().argsort(-1)
        shuffled = _Batch(*(part.take_along_dim(order, -1) for part in self.first))
        if self._compared(self.first, shuffled).eq(0).all():
            return True
        if not self.game.has_random_payments:
            return False
        # Under one law, either is as likely to be paid more: a sign test in each market.
        pairs = ((2 * number, 2 * number + 1) for number in range(SEEDS))
        signs = torch.stack([self._compared(self.first, shuffled, seeds) for seeds in pairs])
        signs = signs[:, signs.any(0)]
        statistic = (signs.sum(0) ** 2 / signs.abs().sum(0)).sum()
        return bool(statistic <= critical_chi_squared(signs.shape[1], AUDITS))

    def _compared(self, one: _Batch, other: _Batch, seeds: tuple[int, int] = (0, 0)) -> Tensor:
        """[markets]: 1 where `one` is paid more, −1 where the `other` is, and else 0."""
        paid = self.pay(one, seeds[0]), self.pay(other, seeds[1])
        return (paid[0] - paid[1]).sign() * self._beyond_rounding(paid[0] - paid[1], *paid)

    def _beyond_rounding(self, difference: Tensor, *paid: Tensor) -> Tensor:
        least, most = torch.stack(paid).aminmax(dim=0)
        rounding = EQUAL * (most - least + self.usual_change) + ROUNDING * most.abs()
        return difference.abs() > rounding

    def _batch(self) -> _Batch:
        """The others answer honestly, and the agent follows one of several patterns."""
        game, signal, space = self.game, self.game.economy.signal, self.game.report_space
        markets, bidders = self.contracts.effort.shape
        x, effort = signal.prior(self._uniform()), self.contracts.effort[..., None]
        seen = game.observe(x, effort, uniform(self.rng, markets, bidders, game.questions))
        others, truth = signal.estimate(effort, seen), signal.truth(x, self._uniform())
        honest, rival = (
            others.take_along_dim((self.seat[..., None] + step) % bidders, 1) for step in (0, 1)
        )
        u = uniform(self.rng, markets, 1, 1)
        # Equal truths of a market get one quantile, and unequal ones unrelated quantiles.
        scrambled = (1000 * u * (1 + truth.abs())).frac().clamp(0.01, 0.99)
        patterns = [
            *(honest, honest.round(), rival, truth),
            honest[..., :1],  # the same answer throughout
            torch.full_like(honest, signal.prior_report),
            space.trial(self._uniform()),
            space.trial(scrambled),  # a map of the truth
            space.at(self._normal() * 10**u),  # far off
        ]
        choice = torch.from_numpy(self.rng.integers(len(patterns), size=(1, markets, 1, 1)))
        own = torch.stack(torch.broadcast_tensors(*patterns)).take_along_dim(choice, 0)[0]
        return _Batch(own, others, truth, self._uniform() <= game.economy.verification)

    def _uniform(self) -> Tensor:
        return uniform(self.rng, *self.shape)

    def _normal(self) -> Tensor:
        return score_of(self._uniform())
