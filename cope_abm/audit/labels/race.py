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
    numbers_of,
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
PLAYED_OUT = LOOKS[2]  # the least work of a look in which each map must be played by itself
KEPT_SHARE, FEWEST_KEPT = 0.25, 8  # of the maps, from look to look, once a gain is confirmed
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
        cost = agent.game.economy.cost(self.effort, self.types)
        earned = curves.each_at(numbers_of(self.maps, maps), self.effort) - cost
        return earned.where(self.accept, -agent.game.decline_fee)


class Rating(NamedTuple):
    """What each map gains at its best effort [M, T]. `Race._rate` adds a last row for declining."""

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
        allowed: float,
        looks: int = len(LOOKS),
    ) -> Winners:
        """Race until the gain over `present` is known, or is confirmed to be within `allowed`.

        That is a mean over the types, by their `weights` [T]. A map that is dropped keeps its last
        upper bound.
        """
        deviations, own = deviations.left_by(self.agent.game), distinct(present.maps)
        may_misreport = DeviationSet.REPORT in deviations
        maps = distinct(own, self.maps) if may_misreport else own
        dropped = torch.zeros_like(present.types)
        for work in LOOKS[:looks]:
            if looks == len(LOOKS) and not self.sampler.additive:
                work = max(work, PLAYED_OUT)
            curves = self.sample(maps, work)
            rating = self._rate(curves, maps, present, deviations)
            lower, upper = rating.lower.amax(0).clamp(min=0), rating.upper.amax(0).maximum(dropped)
            play, gain = _chosen(present, maps, rating.effort, rating.gain, allowed)
            winners = Winners(play, gain, upper, work, curves, maps)

            least, most = float(weights @ lower), float(weights @ upper)
            if most <= allowed / 2 or most - least <= PRECISION * (least - allowed):
                break
            stays = _contenders(rating, lower, hurry=least > allowed)
            dropped = dropped.maximum(rating.upper[:-1].masked_fill(stays[:, None], 0.0).amax(0))
            maps = distinct(own, maps[stays], play.maps)
        if may_misreport and not self.sampler.additive:
            return self._refined(winners, present, deviations, allowed)
        return winners

    def _refined(
        self, winners: Winners, present: LabelPlay, deviations: DeviationSet, allowed: float
    ) -> Winners:
        """Two more looks, where the maps had to share the work of each.

        The winners get one to themselves, which sets their efforts. In the other they meet their
        mixtures with other maps, which only pay that does not add up can reward. A mixture is
        nearly as good as the winner that it is made from, so its lead must be confirmed.
        """
        maps = distinct(present.maps, winners.play.maps)
        rating = self._rate(self.sample(maps, winners.work), maps, present, deviations)
        best, gain = _chosen(present, maps, rating.effort, rating.gain, allowed)

        maps = distinct(maps, mixtures(distinct(best.maps)[:LEADERS]))
        curves = self.sample(maps, winners.work)
        rating = self._rate(curves, maps, best, deviations)
        best, lead = _chosen(best, maps, rating.effort, rating.lower, allowed)
        return winners._replace(play=best, gain=gain + lead, curves=curves, maps=maps)

    def sample(self, maps: Tensor, work: float) -> Curves:
        return self.sampler.draw(maps, self.markets_for(maps, work), int(self.rng.integers(SEEDS)))

    def markets_for(self, maps: Tensor, work: float) -> int:
        """In each replicate."""
        return self.sampler.markets_for(len(maps), work * self.precision)

    def respond(self, winners: Winners, truthful: LabelPlay, allowed: float) -> LabelPlay:
        """The best play of further types, from the curves of the maps that won for some type."""
        maps = distinct(truthful.maps, winners.play.maps)
        curves, free = winners.curves[numbers_of(maps, winners.maps)], DeviationSet.ALL
        rating = self._rate(curves, maps, truthful, free.left_by(self.agent.game))
        return _chosen(truthful, maps, rating.effort, rating.gain, allowed)[0]

    def _rate(
        self, curves: Curves, maps: Tensor, present: LabelPlay, deviations: DeviationSet
    ) -> Rating:
        """All `maps` on a coarse grid of efforts, those that come out best on a fine one."""
        now = present.payoffs(self.agent, curves, maps)
        t = critical_t(REPLICATES, tests=len(LOOKS) * len(maps))
        given, requested = (present.types, now, t), self.sampler.requested
        if DeviationSet.EFFORT in deviations:
            rating = self._rate_on(curves, _efforts(COARSE), *given, between=True)
            leaders = _best_first(rating.upper)[:LEADERS]
            efforts = torch.cat([requested, present.effort, _efforts(FINE)]).unique()
            for whole, part in zip(
                rating, self._rate_on(curves[leaders], efforts, *given), strict=True
            ):
                whole[leaders] = part
        else:
            rating = self._rate_on(curves, requested, *given)
        gain, se = -self.agent.game.decline_fee - now.mean(0), now.std(0) / len(now) ** 0.5
        if DeviationSet.PARTICIPATION not in deviations:
            gain = torch.full_like(gain, -torch.inf)
        declining = Rating(0 * se, gain - se, gain - t * se, gain + t * se)
        return Rating(*map(torch.vstack, zip(rating, declining, strict=True)))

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


def _best_first(gains: Tensor) -> Tensor:
    """The maps by how near their `gains` [M, T] come to the best one's, for some type."""
    return (gains - gains.amax(0)).amax(1).argsort(descending=True, stable=True)


def _contenders(rating: Rating, lower: Tensor, *, hurry: bool) -> Tensor:
    """Which maps [M] may still gain more than some type's `lower` bound [T].

    In a `hurry` only the most promising stay. That loosens the upper bound, but spends the samples
    on telling the best maps apart.
    """
    stays = (rating.upper[:-1] > lower).any(1)
    if hurry:
        kept = max(FEWEST_KEPT, round(KEPT_SHARE * len(stays)))
        stays[_best_first(rating.gain[:-1])[kept:]] = False
    return stays


def _chosen(
    present: LabelPlay, maps: Tensor, efforts: Tensor, gains: Tensor, allowed: float
) -> tuple[LabelPlay, Tensor]:
    """Each type's best play and its gain, from the `efforts` and `gains` of a `Rating`.

    Among plays that gain about alike the first wins: the present one, the maps, and declining.
    """
    gains = torch.cat([torch.zeros_like(gains[:1]), gains])
    choice = (gains >= gains.amax(0) - NEGLIGIBLE * allowed).long().argmax(0)
    types, number = torch.arange(len(choice)), (choice - 1).clamp(0, len(maps) - 1)
    works = (choice > 0) & (choice <= len(maps))
    play = LabelPlay(
        types=present.types,
        accept=works | (present.accept & (choice == 0)),
        effort=efforts[number, types].where(works, present.effort),
        maps=maps[number].where(works[:, None, None], present.maps),
    )
    return play, gains[choice, types]
