"""Each type's best map and effort, by successive elimination, with a bound on what they gain."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.labels.curves import REPLICATES, Curves, CurveSampler
from cope_abm.audit.labels.maps import (
    MOST_ENUMERATED,
    all_maps,
    climbed_maps,
    constant_maps,
    distinct,
    honest_map,
    mixtures,
)
from cope_abm.audit.responders.response import DeviationSet
from cope_abm.economy.numerics import tensor
from cope_abm.economy.significance import critical_t
from cope_abm.market import Bidder
from cope_abm.market.label_markets import labels_of, the_contract
from cope_abm.runtime.generators import SEEDS

LOOKS = (2e6, 6e6, 18e6, 54e6)  # reports that are paid in each look, at the usual precision
PRECISION = 0.05  # a clear gain is known well enough once its two bounds lie this share apart
HIGHEST_LEVEL = 20.0  # of log(1 + q): beyond it an agent misses two questions in a billion
COARSE, FINE = 128, 4096  # efforts that every map is tried at, and that the leading ones are
LEADERS = 24
CLIMBED_ATTENTIONS = (0.0, 0.1, 0.2, 0.35, 0.5, 0.7, 0.99)  # at which a local search is made
NEGLIGIBLE = 0.1  # of the tolerance: for less, a play is left as it is
ENTRIES = 1 << 20  # of maps, efforts and types that are rated at once


@dataclass(frozen=True)
class LabelPlay:
    """What each of T types does: whether it accepts, its effort, and its map [T, L, L]."""

    types: Tensor
    accept: Tensor
    effort: Tensor
    maps: Tensor

    @staticmethod
    def truthful(agent: Bidder, types: Tensor) -> "LabelPlay":
        effort = the_contract(agent.game).effort[0].expand_as(types)
        maps = honest_map(agent.signal.label_count).expand(len(types), -1, -1)
        return LabelPlay(types, torch.ones_like(types, dtype=torch.bool), effort, maps)

    @staticmethod
    def present(agent: Bidder, types: Tensor) -> "LabelPlay":
        known = types[:, None], the_contract(agent.game).map(lambda t: t.expand(len(types), 1))
        effort = agent.exerted_effort(*known)
        maps = agent.label_map(*known, effort)[:, 0]
        return LabelPlay(types, agent.acceptance(*known)[:, 0], effort[:, 0], maps)

    def payoffs(self, agent: Bidder, curves: Curves, maps: Tensor) -> Tensor:
        """[R, T], from the `curves` of `maps`, which include its own."""
        numbers = (self.maps[:, None] == maps).flatten(2).all(2).long().argmax(1)
        cost = agent.game.economy.cost(self.effort, self.types)
        earned = curves.each_at(numbers, self.effort) - cost
        return earned.where(self.accept, -agent.game.decline_fee)


class Rating(NamedTuple):
    """What each map [M, T] gains at its best effort: the estimate, and confidence bounds."""

    effort: Tensor
    gain: Tensor  # less one standard error, so that noise alone seldom moves a type
    lower: Tensor
    upper: Tensor


class Winners(NamedTuple):
    play: LabelPlay
    gain: Tensor  # [T], as estimated on the sample that chose it
    upper: Tensor  # [T]: no map and no effort gains more, at the audit's level of confidence
    work: float  # of the last look
    curves: Curves
    maps: Tensor  # that those curves are of


class Race:
    """For one agent among the others as they play now. `precision` multiplies all samples."""

    def __init__(self, agent: Bidder, precision: float, rng: np.random.Generator) -> None:
        self.agent, self.precision, self.rng = agent, precision, rng
        self.classes = classes = labels_of(agent).label_count
        self.complete = classes <= MOST_ENUMERATED
        self.maps = distinct(
            honest_map(classes), all_maps(classes) if self.complete else constant_maps(classes)
        )
        self.sampler = CurveSampler(agent, self.maps, rng)
        if not self.complete and agent.game.is_free("report"):
            self.maps = distinct(self.maps, self._climbed())

    def run(
        self,
        present: LabelPlay,
        deviations: DeviationSet,
        weights: Tensor,
        tolerances: Tensor,
        looks: int = len(LOOKS),
    ) -> Winners:
        """Race until the gain over `present` is known, or is confirmed to be within `tolerances`.

        Those and the `weights` are [T]. A map that is dropped keeps its last upper bound.
        """
        deviations, own = deviations.left_by(self.agent.game), distinct(present.maps)
        may_misreport = DeviationSet.REPORT in deviations
        maps = distinct(own, self.maps) if may_misreport else own
        dropped = torch.zeros_like(present.types)
        for look, work in enumerate(LOOKS[:looks]):
            curves = self.sample(maps, work)
            now = present.payoffs(self.agent, curves, own)
            t = critical_t(REPLICATES, tests=len(LOOKS) * len(maps))
            rating = self._rate(curves, present, now, deviations, t)
            declining = self._declining(now, deviations, t)
            lower = torch.maximum(rating.lower.amax(0), declining.lower[0]).clamp(min=0)
            upper = torch.maximum(rating.upper.amax(0), declining.upper[0]).maximum(dropped)
            play, gain = _chosen(present, maps, rating, declining, tolerances)
            winners = Winners(play, gain, upper, work, curves, maps)

            stays = (rating.upper > lower).any(1)
            dropped = dropped.maximum(rating.upper.masked_fill(stays[:, None], 0.0).amax(0))
            maps = distinct(own, maps[stays], play.maps)
            if look == 0 and may_misreport and not self.sampler.additive:
                # Only pay that does not add up can reward a mixture more than both of its parts.
                maps = distinct(maps, mixtures(play.maps.unique(dim=0)[:LEADERS]))
            elif _settled(weights, lower, upper, tolerances):
                break
        return winners

    def sample(self, maps: Tensor, work: float) -> Curves:
        return self.sampler.draw(maps, self.markets_for(maps, work), int(self.rng.integers(SEEDS)))

    def markets_for(self, maps: Tensor, work: float) -> int:
        """In each replicate."""
        return self.sampler.markets_for(len(maps), work * self.precision)

    def respond(self, winners: Winners, truthful: LabelPlay, tolerances: Tensor) -> LabelPlay:
        """The best play of further types, from the curves of the maps that won for some type."""
        maps = distinct(truthful.maps[:1], winners.play.maps)
        numbers = (maps[:, None] == winners.maps).flatten(2).all(2).long().argmax(1)
        curves, deviations = winners.curves[numbers], DeviationSet.ALL.left_by(self.agent.game)
        now = truthful.payoffs(self.agent, curves, maps)
        rating = self._rate(curves, truthful, now, deviations, 0.0)
        declining = self._declining(now, deviations, 0.0)
        return _chosen(truthful, maps, rating, declining, tolerances)[0]

    def _rate(
        self, curves: Curves, present: LabelPlay, now: Tensor, deviations: DeviationSet, t: float
    ) -> Rating:
        """All maps on a coarse grid of efforts, and those that come out best on a fine one."""
        given = present.types, now, t
        if DeviationSet.EFFORT not in deviations:
            return self._rate_on(curves, self.sampler.requested, *given)
        rating = self._rate_on(curves, _efforts(COARSE), *given, between=True)
        behind = (rating.upper - rating.upper.amax(0)).amax(1)
        leaders = behind.argsort(descending=True, stable=True)[:LEADERS]
        efforts = torch.cat([self.sampler.requested, present.effort, _efforts(FINE)]).unique()
        for whole, part in zip(
            rating, self._rate_on(curves[leaders], efforts, *given), strict=True
        ):
            whole[leaders] = part
        return rating

    def _rate_on(
        self,
        curves: Curves,
        efforts: Tensor,
        types: Tensor,
        now: Tensor,
        t: float,
        between: bool = False,
    ) -> Rating:
        """The gains over the payoffs `now` [R, T], at the best of the rising `efforts` [E].

        With `between`, the upper bound also holds between those: it credits an agent who pays for
        one effort with the better pay of that and the next.
        """
        cost = self.agent.game.economy.cost(*torch.broadcast_tensors(efforts[:, None], types))
        found, together = [], max(1, ENTRIES // cost.numel())
        for first in range(0, curves.pay.shape[1], together):
            pay = curves[first : first + together].at(efforts)
            mean, se = pay.mean(0)[..., None] - now.mean(0), _error_of_differences(pay, now)
            gain, best = (mean - se - cost).max(1)
            ceiling = mean + t * se
            if between:
                ceiling[:, :-1] = torch.maximum(ceiling[:, :-1], ceiling[:, 1:])
            bounds = (mean - t * se - cost).amax(1), (ceiling - cost).amax(1)
            found.append(Rating(efforts[best], gain, *bounds))
        return Rating(*map(torch.cat, zip(*found, strict=True)))

    def _declining(self, now: Tensor, deviations: DeviationSet, t: float) -> Rating:
        """The same [1, T] for declining."""
        gain, se = -self.agent.game.decline_fee - now.mean(0), now.std(0) / len(now) ** 0.5
        if DeviationSet.PARTICIPATION not in deviations:
            gain = torch.full_like(gain, -torch.inf)
        return Rating(*torch.stack([0 * se, gain - se, gain - t * se, gain + t * se])[:, None])

    def _climbed(self) -> Tensor:
        attention, seed = tensor(CLIMBED_ATTENTIONS), int(self.rng.integers(SEEDS))
        efforts = self.sampler.requested
        if self.agent.game.is_free("effort"):
            efforts = torch.cat([efforts, attention / (1 - attention)])
        markets = self.sampler.markets_for(self.classes**2, LOOKS[1] * self.precision)

        def earned(maps: Tensor) -> Tensor:
            return self.sampler.draw(maps, markets, seed).at(efforts).mean(0)

        return climbed_maps(self.classes, earned)


def _efforts(count: int) -> Tensor:
    """From 0 upward, and closest where little attention is paid."""
    return (HIGHEST_LEVEL * torch.linspace(0, 1, count, dtype=torch.float64) ** 3).expm1()


def _error_of_differences(pay: Tensor, now: Tensor) -> Tensor:
    """The standard error [M, E, T] of the mean of pay [R, M, E] − now [R, T]."""
    count, first, second = len(pay), (pay - pay.mean(0)).flatten(1).T, (now - now.mean(0)).T
    distance = torch.cdist(first, second, compute_mode="donot_use_mm_for_euclid_dist")
    return distance.view(*pay.shape[1:], -1) / (count * (count - 1)) ** 0.5


def _chosen(
    present: LabelPlay, maps: Tensor, rating: Rating, declining: Rating, tolerances: Tensor
) -> tuple[LabelPlay, Tensor]:
    """Each type's best play and its gain. Among plays that gain about alike, the first wins.

    That order is the present play, the maps as they are listed, and declining.
    """
    gains = torch.cat([torch.zeros_like(declining.gain), rating.gain, declining.gain])
    choice = (gains >= gains.amax(0) - NEGLIGIBLE * tolerances).long().argmax(0)
    types, number = torch.arange(len(choice)), (choice - 1).clamp(0, len(maps) - 1)
    works = (choice > 0) & (choice <= len(maps))
    play = LabelPlay(
        types=present.types,
        accept=works | (present.accept & (choice == 0)),
        effort=rating.effort[number, types].where(works, present.effort),
        maps=maps[number].where(works[:, None, None], present.maps),
    )
    return play, gains[choice, types]


def _settled(weights: Tensor, lower: Tensor, upper: Tensor, tolerances: Tensor) -> bool:
    """Whether the bounds [T] lie safely within the tolerances, or clearly above and close."""
    least, most, allowed = (float(weights @ values) for values in (lower, upper, tolerances))
    return most <= allowed / 2 or most - least <= PRECISION * (least - allowed)
