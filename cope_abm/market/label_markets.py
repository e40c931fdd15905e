"""Sampled markets on labels, complete but for the reports of one agent.

Reports from a finite set have no slope to follow, so the audit and the learners try whole batches
of labels in that agent's seat. Each is paid by the very method by which the Mesa model pays.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import Labels
from cope_abm.economy.numerics import score_of, tensor
from cope_abm.market.bidder import Bidder
from cope_abm.market.bidding_opponents import draw_opponents
from cope_abm.market.draws import latin, uniform
from cope_abm.market.game import Game
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import SEEDS, reproducible

CHUNK = 1 << 17  # reports that are paid at once, which keeps them in the cache


def labels_of(agent: Bidder) -> Labels:
    if not isinstance(agent.signal, Labels):
        raise TypeError("this game is not on labels")
    return agent.signal


def the_contract(game: Game) -> Contracts:
    """[1, 1]: on labels everyone gets the same one, as `check_one_contract` makes sure."""
    bids = game.bid_range.at(tensor([[0.5]])).expand(1, game.economy.agents)
    return game.contracts(bids, seed=0)[:, :1]


def questions_for(agent: Bidder) -> int:
    """How many questions a sampled market has: one, where that gives the same payoffs."""
    return 1 if agent.game.one_question_serves(agent.group.risk_aversion) else agent.game.questions


def reports_per_market(agent: Bidder) -> int:
    """The work that it takes to pay one such market."""
    return agent.game.economy.agents * questions_for(agent)


@dataclass(frozen=True)
class LabelMarkets:
    """n markets of m questions, in which the others play as they do now.

    The bidders stand in the order in which the mechanism sees them.
    """

    game: Game
    seat: Tensor  # [n]: the agent's column
    contracts: Contracts  # [n, bidders]
    accepted: Tensor  # the same
    reports: Tensor  # [n, bidders, m]
    truth: Tensor  # [n, m]
    verified: Tensor  # the same
    seed: int  # of what the mechanism draws

    @staticmethod
    def draw(agent: Bidder, markets: int, rng: np.random.Generator) -> "LabelMarkets":
        game, questions = agent.game, questions_for(agent)
        with torch.no_grad(), reproducible(int(rng.integers(SEEDS))):  # rivals may mix their labels
            opponents = draw_opponents(agent, markets, rng, tails=False)
            own, others = opponents.after_bids(agent.placed_bids(agent.types_at(_halves(markets))))
            if others is None:
                raise TypeError("labels are valued in whole markets")
            u = torch.stack([latin(rng, markets) for _ in range(2 * questions)])
            truth, check = agent.signal.prior(u[:questions]), u[questions:]
            noise = score_of(uniform(rng, questions, *others.types.shape))
            theirs = others.reports(truth[..., None], noise).permute(1, 2, 0)

        def seated(own: Tensor, theirs: Tensor) -> Tensor:
            return torch.cat([own, theirs], 1)[torch.arange(markets)[:, None], others.order]

        return LabelMarkets(
            game=game,
            seat=opponents.seats[:, 0],
            contracts=Contracts(*map(seated, own, others.contracts)),
            accepted=seated(own.hired, others.accepted),
            reports=seated(theirs.new_zeros(markets, 1, questions), theirs),
            truth=truth.T.contiguous(),
            verified=game.economy.verification > check.T,
            seed=opponents.seed,
        )

    def pay(self, reports: Tensor) -> Tensor:
        """The agent's pay per question [..., n] if it accepts and sends `reports` [..., n, m]."""
        trials = reports.reshape(-1, *self.truth.shape)
        # A mechanism's random numbers go by row, so only separate calls meet the same ones.
        together = 1 if self.game.has_random_payments else max(1, CHUNK // self.reports.numel())
        paid = torch.cat([self._pay_together(part) for part in trials.split(together)])
        return paid.view(reports.shape[:-1])

    def _pay_together(self, trials: Tensor) -> Tensor:
        def repeated(values: Tensor) -> Tensor:
            return torch.cat([values] * len(trials))

        reports, seat = repeated(self.reports), repeated(self.seat)
        rows = torch.arange(len(seat))
        reports[rows, seat] = trials.flatten(0, 1)
        market = self.contracts.map(repeated), repeated(self.accepted), reports
        outcome = repeated(self.truth), repeated(self.verified)
        return self.game.batch_payments(*market, *outcome, seed=self.seed)[rows, seat]


def _halves(markets: int) -> Tensor:
    """The median's quantile. The agent's bid changes nothing, so any type will do."""
    return torch.full((markets, 1), 0.5, dtype=torch.float64)
