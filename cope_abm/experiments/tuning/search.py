"""The search for the best values of some keys: a coarse scan, then a climb from its peaks.

A climb is SciPy's COBYQA, which needs no derivatives and respects the budget and stability. It
is followed by steps of one in each whole number. The search is deterministic, so it resumes by
replaying the candidates that it has already judged.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from scipy.stats import qmc

SCAN = 8  # points for each key
PEAKS = 3  # of the scan, from which the search climbs
WIDE = 20  # high / low, from which on a key is searched on a logarithmic scale
NEAR = 4  # a second climb toward a value near 0 reaches this many times as far from 0
DIGITS = 5  # of a value: enough for any payoff, and few enough to read
# The last step of a climb, as a share of the range. Learned play is too noisy for finer steps.
LAST_STEP = {"computed": 3e-4, "learned": 2e-2}
MARGIN = 1e-3  # a climb aims this share below the budget, since it may end on either side
MOST_MULTIPLIER = 0.98  # and at this multiplier, which the audit can still tell from 1

Values = dict[str, float]


@dataclass(frozen=True)
class Axis:
    """A key, and the range in which it is free."""

    key: str
    low: float
    high: float
    whole: bool

    @property
    def logarithmic(self) -> bool:
        return self.low > 0 and self.high >= WIDE * self.low

    def holds(self, value: object) -> bool:
        return isinstance(value, int | float) and self.low <= value <= self.high

    def at(self, position: float) -> float:
        """The value that lies a share `position` of the way from low to high."""
        low, high = self.low, self.high
        value = (
            low * (high / low) ** position if self.logarithmic else low + (high - low) * position
        )
        if self.whole:
            return int(min(max(round(value), low), high))
        size = min(abs(value), high - low) or 1.0
        rounded = round(float(value), DIGITS - 1 - math.floor(math.log10(size)))
        return float(min(max(rounded, low), high))

    def position(self, value: float) -> float:
        if self.logarithmic:
            return math.log(value / self.low) / math.log(self.high / self.low)
        return (value - self.low) / (self.high - self.low)

    def around(self, value: float) -> "Axis":
        """A narrower range if `value` is so near 0 that steps on this one are too coarse for it."""
        if self.whole or self.logarithmic or not 0 < WIDE * abs(value) < self.high - self.low:
            return self
        reach = NEAR * abs(value)
        return replace(self, low=max(self.low, -reach), high=min(self.high, reach))


@dataclass(frozen=True)
class Candidate:
    """Values of the free keys, and the principal's mean outcomes there, or why there are none."""

    values: Values
    play: str | None = None
    principal_payoff: float = math.nan
    principal_payoff_se: float = math.nan
    payments: float = math.nan
    payments_se: float = math.nan
    converged: bool | None = None
    error: str | None = None
    multiplier: float | None = None  # of truthful play, where the audit gave one
    stable: bool = True  # false unless that multiplier is shown to lie below 1
    left: bool = False  # whether the learners' work or reports are far from truthful

    @property
    def flattered(self) -> bool:
        """Whether its payoff is that of a truthful play which agents would not keep."""
        return not (self.stable or self.left)

    def within(self, budget: float | None) -> bool:
        return not self.error and (budget is None or self.payments <= budget)


class _Spent(Exception):
    """The search wants more candidates than it may try."""


class Search:
    """`judge` turns values into candidates, of which at most `most` are `tried`."""

    def __init__(
        self,
        axes: Sequence[Axis],
        judge: Callable[[list[Values]], Iterable[Candidate]],
        budget: float | None,
        most: int,
    ) -> None:
        self.axes, self.judge, self.budget, self.most = axes, judge, budget, most
        self.tried: dict[tuple[float, ...], Candidate] = {}
        self._visited: set[tuple[float, ...]] = set()  # whole numbers at which it has climbed

    def run(self, start: Mapping[str, Any]) -> bool:
        """Whether the search came to its end. `start` has the scenario's own values."""
        with suppress(_Spent):
            points, own = self._scan_points(), []
            if all(axis.holds(start.get(axis.key)) for axis in self.axes):
                own.append({axis.key: start[axis.key] for axis in self.axes})
            best = max(self._try(points + own), key=self.rank)
            scanned = self._try(points)
            step = 0.5 / len(scanned) ** (1 / len(self.axes))  # half the gap between its points
            for peak in [] if best.error else [best, *self._other_peaks(scanned)][:PEAKS]:
                self._step_whole_numbers(self._climb(peak, self.axes, step), step)
            return True
        return False

    def rank(self, candidate: Candidate) -> tuple[int, float]:
        """Within the budget the higher payoff is better, and beyond it the lower payment.

        Where truthful play is unstable, one run shows only where these learners happened to end.
        So any stable candidate comes first, and a flattered one counts only by its multiplier.
        """
        if candidate.error:
            return 0, 0.0
        if candidate.flattered:
            return 1, -(candidate.multiplier or 0.0)
        if not candidate.within(self.budget):
            return 2, -candidate.payments
        return 3 + candidate.stable, candidate.principal_payoff

    def _try(self, points: list[Values]) -> list[Candidate]:
        wanted = {tuple(point.values()): point for point in points}
        new = [point for key, point in wanted.items() if key not in self.tried]
        room = self.most - len(self.tried)
        self.tried |= {tuple(one.values.values()): one for one in self.judge(new[:room])}
        if len(new) > room:
            raise _Spent
        return [self.tried[key] for key in wanted]

    def _scan_points(self) -> list[Values]:
        keys, count = [axis.key for axis in self.axes], SCAN * len(self.axes)
        if all(axis.whole for axis in self.axes):
            ranges = [range(int(axis.low), int(axis.high) + 1) for axis in self.axes]
            if math.prod(map(len, ranges)) <= min(2 * count, self.most):
                return [dict(zip(keys, one, strict=True)) for one in itertools.product(*ranges)]
        count = max(2, min(count, self.most // 2))
        if len(keys) == 1:
            positions = np.linspace(0, 1, count + 1)[:, None]
        else:
            positions = qmc.Halton(len(keys), rng=0).random(count)
        return [_values(self.axes, position) for position in positions]

    def _other_peaks(self, scanned: list[Candidate]) -> Iterator[Candidate]:
        """After the scan's best, those of its better half that beat their nearest neighbours."""
        ranked = sorted(scanned, key=self.rank, reverse=True)
        places = np.array([_position(self.axes, one) for one in ranked])
        for number in range(1, (len(ranked) + 1) // 2):
            distances = np.linalg.norm(places - places[number], axis=1)
            nearest = distances.argsort()[1 : 2 * len(self.axes) + 1]
            if all(self.rank(ranked[number]) > self.rank(ranked[other]) for other in nearest):
                yield ranked[number]

    def _climb(self, start: Candidate, axes: Sequence[Axis], step: float) -> Candidate:
        """Optimise over `axes`, and then over narrower ones while a value near 0 keeps moving."""
        best = self._optimise(start, axes, step)
        while (closer := _around(axes, best)) != list(axes):
            before, best = best, self._optimise(best, closer, step)
            pairs = zip(before.values.values(), best.values.values(), strict=True)
            if all(math.isclose(old, new, rel_tol=0.5) for old, new in pairs):
                break
        return best

    def _optimise(self, start: Candidate, axes: Sequence[Axis], step: float) -> Candidate:
        """The best candidate that COBYQA meets while it moves `axes` away from `start`."""
        if start.error or all(axis.whole for axis in axes):
            return start
        met, known = [start], [one for one in self.tried.values() if not one.error]
        payoffs = [one.principal_payoff for one in known]
        unit = max(payoffs) - float(np.median(payoffs)) or 1.0

        def at(position: np.ndarray) -> Candidate:
            met.extend(self._try([start.values | _values(axes, position)]))
            return met[-1]

        def loss(position: np.ndarray) -> float:
            found = at(position)  # one that fails counts as a little worse than the start
            return 1.0 if found.error else (start.principal_payoff - found.principal_payoff) / unit

        def share_of_budget(position: np.ndarray) -> float:
            found = at(position)
            return (start if found.error else found).payments / (self.budget or 1.0)

        def multiplier(position: np.ndarray) -> float:
            return at(position).multiplier or 0.0

        limits = []
        if self.budget is not None:
            limits.append(NonlinearConstraint(share_of_budget, -np.inf, 1 - MARGIN))
        if not all(one.stable for one in known):
            limits.append(NonlinearConstraint(multiplier, -np.inf, MOST_MULTIPLIER))
        last_step = min(LAST_STEP[str(start.play)], step)
        minimize(
            loss,
            _position(axes, start),
            method="COBYQA",
            bounds=Bounds(np.zeros(len(axes)), np.ones(len(axes))),
            constraints=limits,
            options={"initial_tr_radius": step, "final_tr_radius": last_step},
        )
        return max(met, key=self.rank)

    def _step_whole_numbers(self, best: Candidate, step: float) -> None:
        """Move each whole number while that pays, with the other keys climbed anew after it.

        A stride doubles after each success, and the last stride that fails is one.
        """
        continuous = [axis for axis in self.axes if not axis.whole]
        visited, before = self._visited, None
        while best is not before:
            before = best
            for axis, sign in itertools.product((a for a in self.axes if a.whole), (1, -1)):
                for stride in (sign * 2**power for power in itertools.count()):
                    values = best.values | {axis.key: best.values[axis.key] + stride}
                    visited.add(self._whole_part(best.values))
                    inside = axis.low <= values[axis.key] <= axis.high
                    if not inside or self._whole_part(values) in visited:
                        break
                    visited.add(self._whole_part(values))
                    moved = self._climb(self._try([values])[0], _around(continuous, best), step / 4)
                    if self.rank(moved) <= self.rank(best):
                        break
                    best = moved

    def _whole_part(self, values: Values) -> tuple[float, ...]:
        return tuple(values[axis.key] for axis in self.axes if axis.whole)


def _values(axes: Sequence[Axis], position: np.ndarray) -> Values:
    return {axis.key: axis.at(share) for axis, share in zip(axes, position, strict=True)}


def _around(axes: Sequence[Axis], candidate: Candidate) -> list[Axis]:
    return [axis.around(candidate.values[axis.key]) for axis in axes]


def _position(axes: Sequence[Axis], candidate: Candidate) -> list[float]:
    return [axis.position(candidate.values[axis.key]) for axis in axes]
