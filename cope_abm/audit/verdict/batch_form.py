"""Whether one rule for all m questions is an agent's best play, which is all that the audit tries.

That is known for two forms of pay. Each is recognised by paying made-up batches.

- The pay is a sum with a like term for each question. Every term then has the same best effort and
  report. For an agent who minds risk the terms must also be independent of each other, so that
  their certainty equivalents add up.
- The pay falls with the agent's own mean squared error and depends on nothing else, and the signal
  is Gaussian. Honest reports are then best by Anderson's inequality, and even effort by Okamoto's,
  whatever the agent's attitude to risk.

A third form, agreement beyond chance on labels, is only recognised here. Whether one rule is best
under it depends on the world, which `labels.comparing` works out.

A trial can miss a prize for one rare pattern of reports. The batches hold those patterns that
rules commonly look for.
"""

from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from cope_abm.economy.gaussian import Gaussian, GaussianAbsolute
from cope_abm.economy.numerics import score_of
from cope_abm.economy.significance import critical_chi_squared
from cope_abm.market import Bidder, Game
from cope_abm.market.draws import uniform
from cope_abm.market.quasi_random import quasi_random
from cope_abm.runtime.generators import stream

REPORTS = 1 << 18  # in all trial markets together
FEWEST_MARKETS, MOST_MARKETS = 64, 4096
EQUAL = 1e-5  # of what the reports change: pay that was computed in single precision errs less
ROUNDING = 1e-12  # of the whole pay
SEEDS = 16  # under which each batch is paid, where the mechanism draws at random
AUDITS = 100  # share one error rate, so that chance hardly ever makes like positions seem unlike


class Form(Enum):
    """A form of pay. Where one rule may not be best, its value says why."""

    ONE_RULE = ""
    COMPARES = "The pay compares the answers to one question with those to another"
    UNLIKE = "The pay treats the positions of the questions unlike"
    NO_SUM = "The pay does not add up over the questions"
    SHARED_RISK = "The questions share a risk, so their worth to this agent does not add up"


def batch_form(agent: Bidder) -> Form:
    game, minds_risk = agent.game, agent.group.risk_aversion > 0
    if game.one_question_serves(agent.group.risk_aversion) or not game.work_is_free:
        return Form.ONE_RULE
    with quasi_random(False):  # the test of random pay takes independent markets
        trial = _Trial(replace(game, forgiving=True))
        if trial.falls_with_the_squared_error():
            return Form.ONE_RULE
        adds_up = trial.adds_up("own", "others", "truth")
        if not (adds_up or trial.is_agreement_beyond_chance()):
            return Form.NO_SUM
        if not trial.treats_positions_alike():
            return Form.UNLIKE
        if minds_risk and not trial.has_independent_terms():
            return Form.SHARED_RISK
    return Form.ONE_RULE if adds_up or not game.is_free("report") else Form.COMPARES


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

    def has_independent_terms(self) -> bool:
        """Whether no chance is common to them: the others' play, a count of truths, or a draw."""
        among_others = self.first._replace(others=self.second.others)
        one_draw = self.game.has_random_payments and self.game.paid_by == "batch_payments"
        alone = not self._compared(self.first, among_others).any()
        return alone and not one_draw and self.adds_up(*_Batch._fields)

    def falls_with_the_squared_error(self) -> bool:
        economy, (first, second) = self.game.economy, (self.first, self.second)
        if type(economy.signal) not in (Gaussian, GaussianAbsolute) or economy.verification < 1:
            return False
        size, errors = (first.own - first.truth).norm(dim=-1, keepdim=True), self._normal()
        errors = errors * size / errors.norm(dim=-1, keepdim=True)
        as_far = second._replace(truth=second.own - errors)
        farther = second._replace(truth=second.own - errors * (1 + self._normal()[..., :1].abs()))
        only_the_size_counts = not self._compared(first, as_far).any()
        return only_the_size_counts and not (self._compared(first, farther) < 0).any()

    def is_agreement_beyond_chance(self) -> bool:
        """Whether each label scores against its own question, less its mean against the others.

        Such pay adds up over the agent's labels, and over what they are compared with. Where all
        questions are copies of one, no label scores more than another.
        """
        if not (self.game.on_labels and self.adds_up("own") and self.adds_up("others", "truth")):
            return False
        copies = _Batch(*(part[..., :1].expand_as(part) for part in self.first))
        one, other = (copies._replace(own=batch.own) for batch in (self.first, self.second))
        return not self._compared(one, other).any()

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
