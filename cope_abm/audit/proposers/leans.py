"""Proposes a smooth bias of the reports.

    report = honest report + (posterior sd)·Σ cₖ·φₖ

The directions φ are functions of z, the observations in their own standard deviations: an offset, a
slope, bends, and a step at the prior mean, where a contest's best report jumps. In a batch they
also depend on the position and on the other questions. The coefficients c take Newton steps, from
differences of W that are regressed on the contract, since a contract can tell the agent about its
rivals. All observations share each c, so this finds a slight bias through much noise.
"""

from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.bench import Bench
from cope_abm.audit.proposers.design_points import features
from cope_abm.audit.proposers.local_regression import LocalFit, fit_locally
from cope_abm.economy.numerics import TINY, tensor
from cope_abm.market.nodes import Nodes
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Reporter, View
from cope_abm.market.uniform import sobol, uniform
from cope_abm.runtime.generators import stream

STEP = 0.3  # of the posterior standard deviation, in the differences
MOST_STRETCH = 1e6  # which keeps a step of 0 finite
NARROWER = 6  # times, where the noise allows it
LONGEST, LEAP = 3.0, 0.8  # the same, for a Newton step, and for one where both sides gain
FLATTEST = 0.25  # of the mean curvature: noise must not make a direction seem flatter
ROUNDS = (0.5, 0.5, 1, 2, 8)  # the work of each, until a round adds little
LITTLE = 0.02  # of all that earlier rounds have added
SETTLED = 3  # times the negligible gain, which is little in any case
CLEAR = 4  # times what noise alone would promise, from which on a step is taken
BENT = 3.0  # standard deviations, beyond which a bend goes no further
MOST_POSITIONS = 6  # cosines over the positions
BATCHES = 1024  # over which the directions are made orthonormal
REDUNDANT = 0.05  # of its size: a direction that adds less to the earlier ones is left out


@dataclass(frozen=True, eq=False)
class Directions:
    """Orthonormal over what is seen after these `efforts`. `coupled` ones look at the whole batch.

    A Newton step in each by itself is then nearly the joint one, for skewed counts too.
    """

    payoff: Payoff
    efforts: Tensor
    coupled: bool

    @lru_cache(maxsize=1)  # noqa: B019 (dozens of leans in a row meet the same observations)
    def __call__(self, efforts: Tensor, seen: Tensor) -> Tensor:
        """φ [..., questions, directions]."""
        return self._raw(efforts, seen) @ self._whitening

    def __len__(self) -> int:
        return self._whitening.shape[1]

    def _raw(self, efforts: Tensor, seen: Tensor) -> Tensor:
        game, signal = self.payoff.game, self.payoff.game.economy.signal
        z = (seen - signal.mean) / signal.observation_sd(game.at_least_some(efforts))
        bent, count = z.clamp(-BENT, BENT), z.shape[-1]
        columns = [torch.ones_like(z)]
        if self.coupled:
            place = torch.arange(count, dtype=torch.float64)
            waves = torch.arange(1, min(count, 1 + MOST_POSITIONS))[:, None] * (place + 0.5) / count
            columns += [
                2 * (place % 2) - 1,
                (place < count // 2).double(),
                *(torch.pi * waves).cos(),
            ]
            rank = z.argsort(-1).argsort(-1).double()
            columns += [z.mean(-1, keepdim=True), z, rank, z.roll(1, -1) + z.roll(-1, -1)]
        columns += [z, z.sign(), bent**2, bent**3]
        return torch.stack(torch.broadcast_tensors(*columns), -1)

    @cached_property
    def _whitening(self) -> Tensor:
        """Gram–Schmidt, so that each direction keeps what is new in it."""
        game, rng = self.payoff.game, stream(0, "leans")
        u, v = (draw(rng, BATCHES, self.payoff.questions) for draw in (sobol, uniform))
        efforts = self.efforts[torch.arange(BATCHES) * len(self.efforts) // BATCHES, None]
        seen = game.economy.signal.marginal_observation(game.at_least_some(efforts), u, v)
        raw = self._raw(efforts, seen).flatten(0, 1)
        gram, kept = raw.T @ raw / len(raw), raw.new_zeros(raw.shape[1], 0)
        for new in torch.eye(len(gram), dtype=torch.float64):
            rest = new - kept @ (kept.T @ gram @ new)
            if (size := rest @ gram @ rest) > REDUNDANT**2 * (new @ gram @ new):
                kept = torch.cat([kept, rest[:, None] / size.sqrt()], 1)
        return kept


@dataclass(frozen=True, eq=False)
class Lean:
    """A `Rule`, with `coefficients` [P, E, directions] at rising `efforts` [E].

    An offer takes those of its nearest design point, or a `fit` to them on its own terms.
    """

    payoff: Payoff
    directions: Directions
    efforts: Tensor
    coefficients: Tensor
    width: float  # of the differences that value a change of them
    fit: LocalFit | None = None

    def __call__(self, view: View, points: Tensor) -> Reporter:
        game, own = self.payoff.game, self.coefficients[points]
        signal, space = game.economy.signal, game.report_space
        own = self.fit(features(self.payoff, view), points).view_as(own) if self.fit else own

        def report(efforts: Tensor, seen: Tensor) -> Tensor:
            coefficients = self._at(efforts.amax(-1)[:, 0], own)[:, None, None]
            lean = (self.directions(efforts, seen) * coefficients).sum(-1)
            return space.moved(signal.estimate(efforts, seen), lean * space.width(efforts))

        return report

    def added(self, bench: Bench, efforts: Tensor, nodes: Nodes) -> Tensor:
        """What it adds to the W [PARTS, P, E] of honest reports, at rising `efforts` [E]."""
        own = self.coefficients
        steps = torch.stack([self._at(one.expand(len(own)), own) for one in efforts], 1)
        honest = Lean(self.payoff, self.directions, efforts, 0 * steps, self.width)
        stretch = _stretch(honest, steps).squeeze(-1)
        wide, narrow = (
            _added_by(bench, replace(honest, width=width), steps[None], efforts, nodes)[..., 0]
            for width in (self.width, self.width / 2)
        )
        # A cubic term biases both, the narrow one a quarter as much (Richardson's extrapolation).
        return narrow + (narrow - wide) / 3 * (stretch > 2)

    def moved(self, steps: Tensor) -> "Lean":
        return replace(self, coefficients=self.coefficients + steps)

    def _at(self, effort: Tensor, own: Tensor) -> Tensor:
        """[n, directions]: linear in the root of the effort, and flat beyond the last ones."""
        place = tensor(np.interp(effort.sqrt(), self.efforts.sqrt(), np.arange(len(self.efforts))))
        low, high = (own[torch.arange(len(own)), x.long()] for x in (place.floor(), place.ceil()))
        return low.lerp(high, place.frac()[:, None])


def propose_lean(bench: Bench, efforts: Tensor, negligible: Tensor, coupled: bool) -> Lean | None:
    """The best lean at `efforts` [E], or None unless it is confirmed to add `negligible` [P]."""
    directions = Directions(bench.payoff, efforts, coupled)
    start = efforts.new_zeros(len(bench.design), len(efforts), len(directions))
    width = STEP * bench.payoff.game.report_space.straight_share
    lean, added = Lean(bench.payoff, directions, efforts, start, width), torch.zeros_like(efforts)
    active = torch.ones_like(efforts, dtype=torch.bool)
    rounds = list(ROUNDS)
    while rounds and active.any():
        steps, gains, noise = _newton_step(bench, lean, active, negligible, work := rounds.pop(0))
        active &= gains.maximum(noise) > (LITTLE * added).clamp(min=SETTLED)
        lean, added = lean.moved(steps), added + gains
        if noise.max() < 1:  # narrower differences then lose nothing, and have less bias
            lean = replace(lean, width=width / NARROWER)
        if not gains.any():  # only the largest sample can tell more
            rounds = rounds[-1:]
    if not (moved := lean.coefficients.any(0).any(-1)).any():
        return None

    def gained(nodes: Nodes) -> Tensor:
        return lean.added(bench, efforts[moved], nodes).mean(0)

    if not bench.confirmed(gained, negligible, max(work / 4, 0.5)):
        return None
    return replace(lean, fit=fit_locally(bench.design, lean.coefficients.flatten(1)))


def _added_by(bench: Bench, lean: Lean, steps: Tensor, efforts: Tensor, nodes: Nodes) -> Tensor:
    """What `steps` [S, P, E, directions] add to W [PARTS, P, efforts, S], at some of the E.

    Noise would hide the gain from a short step. So it is stretched λ times to either side, and
    read off the parabola through those gains: (g₊ − g₋)/2λ + (g₊ + g₋)/2λ².
    """
    stretch = _stretch(lean, steps)
    sides = [*(stretch * steps), *(-stretch * steps)]
    found = bench.parts([lean, *map(lean.moved, sides)], efforts[:, None], nodes)
    up, down = (found[..., 1:] - found[..., :1]).chunk(2, -1)
    stretch = stretch[:, :, torch.isin(lean.efforts, efforts), 0].permute(1, 2, 0)
    return (up - down) / (2 * stretch) + (up + down) / (2 * stretch**2)


def _stretch(lean: Lean, steps: Tensor) -> Tensor:
    return (lean.width / steps.norm(dim=-1, keepdim=True)).clamp(1, MOST_STRETCH)


def _newton_step(
    bench: Bench, lean: Lean, active: Tensor, negligible: Tensor, work: float
) -> tuple[Tensor, Tensor, Tensor]:
    """Steps [P, E, directions] at the `active` efforts, what they gain, and what noise hides.

    Both are [E], in units of the `negligible` gain. Two halves of the sample show the noise.
    """
    nodes, efforts = bench.nodes(work), lean.efforts[active]
    steps = torch.zeros_like(lean.coefficients)
    gains, noise = steps.new_zeros(2, len(active))

    def smoothed(values: Tensor) -> Tensor:
        return fit_locally(bench.design, values.flatten(1)).fitted.view_as(values)

    def overall(values: Tensor) -> Tensor:
        return (values / negligible[:, None]).mean(0)

    width, units = lean.width, torch.eye(len(lean.directions), dtype=torch.float64)
    sides = map(lean.moved, [*(width * units), *(-width * units)])
    found = bench.parts([lean, *sides], efforts[:, None], nodes)
    halves = (found[..., 1:] - found[..., :1]).unflatten(0, (2, -1)).mean(1)
    ups, downs = smoothed(halves.movedim(0, 1)).movedim(1, 0).chunk(2, -1)
    slopes, curvature = (ups - downs) / (2 * width), -(ups + downs).mean(0) / width**2
    slope, error = slopes.mean(0), (slopes[0] - slopes[1]) / 2
    assumed = curvature.maximum(FLATTEST * curvature.abs().mean(-1, keepdim=True))
    assumed = assumed.maximum(slope.abs().maximum(error.abs()) / LONGEST).clamp(min=TINY)
    # Where both sides gain, no slope leads on. Only one such direction is taken at a time.
    both, direction = ups.minimum(downs).amin(0).max(-1)
    leap = LEAP * units[direction] * torch.where(slope < 0, -1, 1) * (both > 0)[..., None]
    promise = (slope**2 / assumed).sum(-1).maximum(2 * both) / 2
    noise[active] = overall((error**2 / assumed).sum(-1) / 2)
    clear = (overall(promise) > CLEAR * noise[active]) & (promise > negligible[:, None]).any(0)
    noise[active] = noise[active].maximum(overall(promise) * ~clear)
    if not clear.any():
        return steps, gains, noise

    trials, newton = steps.expand(4, *steps.shape).clone(), slope / assumed
    trials[:, :, active] = torch.stack([newton, newton / 2, leap, newton + leap])
    best, choice = smoothed(_added_by(bench, lean, trials, efforts, nodes).mean(0)).max(-1)
    taken = clear & (best > negligible[:, None])
    chosen = trials[:, :, active].take_along_dim(choice[None, ..., None], 0)[0]
    steps[:, active], gains[active] = chosen * taken[..., None], overall(best * taken)
    return steps, gains, noise
