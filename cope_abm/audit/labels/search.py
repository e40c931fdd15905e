"""The race's winners on fresh markets, as the table of gains from which the verdict follows."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from cope_abm.audit.budget import Budget
from cope_abm.audit.labels.curves import REPLICATES
from cope_abm.audit.labels.maps import distinct
from cope_abm.audit.labels.race import HIGHEST_LEVEL, LOOKS, LabelPlay, Race
from cope_abm.audit.responders.response import DeviationSet
from cope_abm.audit.sampling.stakes import Stakes, Tolerances
from cope_abm.audit.sampling.types import draw_types, variance_between_types
from cope_abm.audit.verdict.findings import MapsTried, Scope, decisions_in
from cope_abm.audit.verdict.gains import Gains
from cope_abm.audit.words.label_maps import map_in_words
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.runtime.generators import SEEDS

MOST_STRATA = 32  # of types, which differ only in what effort costs them
LEAST_WORK = LOOKS[2]  # of the measurement, whose payoff counts even if no gain is in doubt
ROUNDING = 1e-14  # of the stake: two ways to one payoff may differ by this much
LOOKS_ALONE = 2  # for the gain from one decision alone, which may be rougher


class LabelSearch:
    """What `best_deviation.Search` is for numbers and probabilities, with the same arguments."""

    def __init__(
        self,
        agent: Bidder,
        tolerance: float,
        budget: Budget,
        rng: np.random.Generator,
        least_stake: float = 0.0,
        agents: int = 1,
    ) -> None:
        self.agent, self.budget, self.agents = agent, budget, agents
        types, self.weights = draw_types(agent, min(budget.strata, MOST_STRATA), tensor([]), rng)
        stakes = Stakes.measure(agent, types, 2 * budget.markets, rng)
        self.tolerances = Tolerances(tolerance, self.weights, stakes, least_stake)
        self.present = LabelPlay.present(agent, types)
        self.race = Race(agent, budget.precision, rng)
        self._found: dict[DeviationSet, Gains] = {}
        self._markets = 0  # on which the best joint deviation was measured

    def gains(self, deviations: DeviationSet = DeviationSet.ALL) -> Gains:
        """Each type's gain from its best deviation in the decisions `deviations`."""
        free = deviations.left_by(self.agent.game)
        if free not in self._found:
            looks = len(LOOKS) if deviations is DeviationSet.ALL else LOOKS_ALONE
            self._found[free] = self._measure(free, looks if self.budget.thorough else 1)
        return self._found[free]

    def scope(self, samples: int) -> Scope:
        game, race = self.agent.game, self.race
        return Scope(
            types=len(self.weights),
            bids=0,
            jumps=0,
            markets=samples * self._markets,
            questions=game.questions,
            **decisions_in(game),
            highest_effort=float(np.expm1(HIGHEST_LEVEL)),
            blind_spots=False,
            maps=MapsTried(len(race.maps), race.complete, race.sampler.additive),
        )

    def _measure(self, deviations: DeviationSet, looks: int) -> Gains:
        agent, race, present, weights = self.agent, self.race, self.present, self.weights
        allowed = self.tolerances.mean
        winners = race.run(present, deviations, weights, allowed, looks)
        best, maps = winners.play, distinct(present.maps, winners.play.maps)
        work = max(winners.work, LEAST_WORK if looks == len(LOOKS) else 0)
        markets = max(race.markets_for(maps, work), agent.model.fewest_markets // REPLICATES)
        curves = race.sampler.draw(maps, markets, int(race.rng.integers(SEEDS)))
        self._markets = self._markets or markets
        earned = present.payoffs(agent, curves, maps)
        gains = best.payoffs(agent, curves, maps) - earned
        regret, nothing = gains.mean(0), torch.zeros_like(weights)
        se = ((gains @ weights).var() / REPLICATES + variance_between_types(weights, regret)).sqrt()

        # The types are a sample too, and a bound is never shown below what was then measured.
        sampling = (
            critical_t(len(weights) // 2) * variance_between_types(weights, winners.upper).sqrt()
        )
        bound = max(float(weights @ winners.upper + sampling), float(weights @ regret))
        bound = bound if bound > ROUNDING * self.tolerances.stake else 0.0
        columns = {
            "type": present.types,
            "weight": weights,
            "payoff": earned.mean(0),
            "regret": regret,
            "regret_se": gains.std(0) / REPLICATES**0.5,
            "ranking": winners.gain,
            **dict.fromkeys(["unseen", "gain_from_bid", "unconfirmed"], nothing),
            **dict.fromkeys(["bid", "best_bid"], nothing * torch.nan),
            **self._conduct(best),
            "stake": self.tolerances.stakes.gross,
            "tolerance": self.tolerances.by_type,
        }
        table = pd.DataFrame({"group": agent.label, **{k: v.numpy() for k, v in columns.items()}})
        table["best_map"] = [map_in_words(one.numpy()) for one in best.maps]
        table["changes_map"] = (best.maps != present.maps).flatten(1).any(1).numpy()
        return Gains(table, float(se), allowed, REPLICATES, self.agents, bound)

    def _conduct(self, best: LabelPlay) -> dict[str, Tensor]:
        present, requested = self.present, self.race.sampler.requested.expand_as(best.effort)
        return {
            "hired": torch.ones_like(best.effort),
            "declined": (~best.accept).double(),
            "effort": best.effort.where(best.accept, torch.nan),
            "requested_effort": requested.where(best.accept, torch.nan),
            "present_declined": (~present.accept).double(),
            "present_effort": present.effort.where(present.accept, torch.nan),
        }
