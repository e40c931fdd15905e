"""The market has the last word: plain deviations, in whole rounds of `play`.

No closed form and no surrogate enters what they earn there. That answers two questions: whether
the evaluator predicts their payments, and whether one of them gains what the search has missed.
All are screened on a few markets, and the most suspicious must then pass two looks at fresh ones.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.findings import CLAIMS
from cope_abm.audit.proposers.plain import PlainDeviation, battery, in_copies, likely_reports
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder, Round
from cope_abm.market.evaluators.base import Observed
from cope_abm.market.gain import Gain
from cope_abm.market.markets import Rivals, Situations
from cope_abm.market.nodes import Nodes
from cope_abm.market.payoff import Payoff
from cope_abm.market.play import draw_rounds, play

SCREEN = 128  # markets for each deviation
LOOKS = (2048, 131_072)  # the last is large, so that a rare fine or prize is not overlooked
CROWD = 8  # agents, beyond which the markets are fewer in proportion
MOST_QUESTIONS = 1 << 22  # in all markets and plays of a look. Each may show a rare event
REPLICATES = 16
SUSPECTS = 3
TRUTHS = 16  # nodes of a prediction, whose noise is small beside that of a payment
SLACK = 0.01  # of the spread of payments: the bias that so few nodes may have
# Of the present play's spread. A play that is paid next to nothing gets most of that in rare
# markets, so a sample falls short of a right prediction, but by far too little to matter.
LEAST_SLACK = 1e-5
ROUNDING = 1e-9  # of a payment


@dataclass(frozen=True)
class MeasuredDeviation:
    """A deviation, with a mean that was measured for it on fresh markets."""

    play: PlainDeviation
    words: str
    mean: float
    se: float
    margin: float


@dataclass(frozen=True)
class _Played:
    """Tensors [markets, plays]. `sizes` are those of the independent samples among the markets."""

    gains: Gain  # over the present play, on the same draws
    misses: Gain  # of the payment over the evaluator's mean for it
    slack: Tensor  # [plays]: how far the mean miss may lie from 0
    sizes: list[int]

    def sample_means(self, values: Tensor) -> Tensor:
        return torch.stack([one.mean(0) for one in values.split(self.sizes)])


Question = Callable[[_Played], tuple[Gain, Tensor | float]]
"""A difference in each market, and the bound that its mean must pass to be a finding."""


class MarketCheck:
    """`payoff` is the agent's, by the fastest evaluator that predicts the market's payments.

    `mispredictions` describes each evaluator that failed. If none is left, `trusted` is false.
    """

    def __init__(self, agent: Bidder, precision: float, rng: np.random.Generator) -> None:
        self.agent, self.precision, self.rng = agent, precision, rng
        payoffs = Payoff.all_for(agent, agent.rivals)
        self.likely = likely_reports(payoffs[0], rng)
        self.plays = battery(agent.game, self.likely)
        self.mispredictions: list[str] = []
        for self.payoff in payoffs:
            self._screened = self._play(self.plays, SCREEN, predicts=True)
            wrong = self._confirmed(lambda one: (one.misses, one.slack), two_sided=True)
            self.trusted = wrong is None
            if wrong is None:
                break
            self.mispredictions.append(
                f"An agent that {wrong.words} is paid {abs(wrong.mean):.2g} ± {wrong.se:.1g} "
                f"{'more' if wrong.mean > 0 else 'less'} in the market than "
                f"{self.payoff.evaluator.name} predicts."
            )

    def gain_above(self, bound: float) -> MeasuredDeviation | None:
        """The best deviation that is confirmed to gain more than `bound`, over all types."""
        return self._confirmed(lambda one: (one.gains, bound), two_sided=False)

    def _confirmed(self, question: Question, *, two_sided: bool) -> MeasuredDeviation | None:
        def excess(found: Gain, bound: Tensor | float) -> Tensor:
            return (found.mean.abs() if two_sided else found.mean) - bound

        screened, bound = question(self._screened)
        beyond = excess(screened, bound)
        ranked = (beyond - critical_t(len(screened)) * screened.se).argsort(descending=True)
        plays = [self.plays[number] for number in ranked[beyond[ranked] > 0][:SUSPECTS]]
        found: list[MeasuredDeviation] = []
        # Only the last look makes a claim. The first merely spares it where there is no need.
        for markets, tests in zip(LOOKS, (1, CLAIMS * SUSPECTS * (1 + two_sided)), strict=True):
            if not plays:
                return None
            plays = [self.plays[0], *plays]
            played = self._play(plays, markets, predicts=two_sided, claims=markets == LOOKS[-1])
            values, bound = question(played)
            values = values.map(played.sample_means)
            figures = torch.stack([values.mean, values.se, values.margin(tests)], 1)
            least = excess(values, bound) - values.margin(tests)
            space = self.agent.game.report_space
            found = [
                MeasuredDeviation(plays[n], plays[n].words(space), *figures[n].tolist())
                for n in least.argsort(descending=True)
                if n > 0 and least[n] > 0
            ]
            plays = [finding.play for finding in found]
        return found[0] if found else None

    def _play(
        self, plays: list[PlainDeviation], markets: int, *, predicts: bool, claims: bool = False
    ) -> _Played:
        """Each of `plays` on the same fresh markets. The first must be the present play."""
        payoff, questions = self.payoff.forgiving(), self.payoff.questions
        game, crowd = payoff.game, payoff.rivals.behind(in_copies(self.agent, plays, self.likely))
        markets = min(markets, MOST_QUESTIONS // (len(plays) * questions))
        markets = round(markets * self.precision * min(1, CROWD / game.economy.agents))
        markets = max(
            markets, REPLICATES, claims * game.economy.signal.fewest_questions // questions
        )
        tables, sizes = [], list[int]()
        for draws in draw_rounds(game, markets, questions, self.rng, REPLICATES, len(plays)):
            one = play(game, crowd, draws.repeated(len(plays)))
            own = [x[:, 0] for x in (one.types, one.payments, one.costs)]
            own.append(self._predicted(payoff, one) if predicts else own[1])
            tables.append(torch.stack(own).view(len(own), len(plays), -1).mT)
            sizes.extend(draws.replicates)
        types, paid, costs, predicted = torch.cat(tables, 1)
        money = payoff.utility.sure_by_type(paid - costs, types[:, 0])
        spread = (paid - paid.mean(0)).abs().mean(0)
        slack = SLACK * spread + LEAST_SLACK * spread[0] + ROUNDING * paid.abs().mean(0)
        return _Played(Gain(money, money[:, :1]), Gain(paid, predicted), slack, sizes)

    def _predicted(self, payoff: Payoff, played: Round) -> Tensor:
        """The evaluator's mean [rows] for the first seat's payment, given what that agent knew."""
        (rows,) = played.accepted[:, 0].nonzero(as_tuple=True)
        if not len(rows):
            return played.payments[:, 0]
        rivals = Rivals(payoff.rivals, played.view[:, 1:], played.order)
        situations, work = Situations(played.view[:, :1], rivals), played.work
        layout = payoff.layout(1, TRUTHS if payoff.questions == 1 else 2)
        nodes, means = Nodes.draw(layout, len(rows), self.rng), []
        for part in nodes.parts():
            efforts, seen, reports = (x[rows[part], :1] for x in work)
            outlook = payoff.outlook(
                situations[rows[part]], Observed(efforts, seen[None]), nodes[part]
            )
            means.append((outlook.chances * outlook.pay(reports[None])).sum(0).flatten())
        return played.payments[:, 0].index_copy(0, rows, torch.cat(means))
