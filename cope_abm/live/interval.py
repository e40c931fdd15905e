"""The interval around a real round's prediction, and whether the reports allow it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from scipy import stats
from torch import Tensor

from cope_abm.economy import Gaussian, Signal
from cope_abm.economy.numerics import tensor
from cope_abm.live.crowd import listed
from cope_abm.market.draws import uniform
from cope_abm.runtime.generators import stream

IMPLAUSIBLE = 10  # standard deviations from the prior mean, for a report or for all of them pooled
WARNINGS_OF_THEIR_OWN = 10  # for wild reports; any further ones share a warning
# Reports spread too far if truthful play would do so by a chance below RARE, and if their variance
# is also EXCESS times the expected one: in a large crowd, a harmless excess is already rare.
RARE, EXCESS = 1e-3, 1.5
FAR = 3  # standard deviations from the others, for a report to be named as a cause of the spread
MAJORITY = 5  # reports, among fewer of which the odd one out may be the only sound one
REPLAYS, REPLAYED_REPORTS = 2000, 1_000_000  # at most, to test a signal that is not Gaussian


@dataclass(frozen=True)
class Interval:
    """`spread` is how many times as far the reports scatter as they should, if that is too far."""

    bounds: tuple[float, float] | None
    basis: str
    spread: float | None = None
    warnings: Sequence[str] = ()


def wild_reports(names: Sequence[str], distances: Tensor) -> list[str]:
    """Warnings that name every report too many standard deviations from the prior mean."""
    count = int((distances > IMPLAUSIBLE).sum())
    wild = distances.argsort(descending=True, stable=True)[:count].tolist()
    found = [
        f"The report of '{names[i]}' lies {distances[i]:.4g} standard deviations from the prior "
        "mean. It is used as it stands; check its units."
        for i in wild[:WARNINGS_OF_THEIR_OWN]
    ]
    if rest := [f"'{names[i]}'" for i in wild[WARNINGS_OF_THEIR_OWN:]]:
        found.append(
            f"{len(rest):,} more reports lie over {IMPLAUSIBLE} standard deviations from the prior "
            f"mean: {', '.join(rest)}."
        )
    return found


def interval(
    signal: Signal,
    names: Sequence[str],
    efforts: Tensor,
    estimates: Tensor,
    level: float,
    *,
    raw: bool,
) -> Interval:
    """The central interval of the truth, from the Bayes estimates of the agents who worked.

    Each estimate r reveals an observation y = μ + (r − μ)(τ + Q)/Q. If the y scatter more than
    the efforts Q allow, their variance is taken from the scatter instead, with Student's t.
    """
    total, tails = efforts.sum(), tensor([1 - level, 1 + level]) / 2
    seen = signal.mean + (estimates - signal.mean) * (signal.prior_effort + efforts) / efforts
    pooled = efforts @ seen / total if total > 0 else tensor(signal.mean)
    excess = _excess_variance(signal, efforts, seen)
    spread, warnings = None, []
    if excess is not None:
        spread = math.sqrt(excess)
        fits_raw = not raw and _excess_variance(signal, efforts, estimates) is None
        warnings.append(_spread_warning(spread, names, efforts, seen, fits_raw=fits_raw))

    bounds = signal.forecast(total, pooled, tails)
    believable = (pooled - signal.mean).abs() <= IMPLAUSIBLE * signal.observation_sd(total)
    if not (believable and bounds[0] <= bounds[1]):
        basis = "the reports contradict the prior that it would rest on"
        return Interval(None, basis, spread, warnings)
    if excess is None:
        return Interval((float(bounds[0]), float(bounds[1])), "if all played truthfully")

    # Only the agents' own noise grows. The shared error stays as it is.
    centre, upper = signal.estimate(total, pooled), float(tails[1])
    stretch = excess * (stats.t.ppf(upper, len(seen) - 1) / stats.norm.ppf(upper)) ** 2
    own = signal.posterior(total, pooled, tails) - centre
    reach = ((bounds - centre) ** 2 + (stretch - 1) * own**2).sqrt()
    lowest, highest = signal.prior(tensor([0.0, 1.0])).tolist()
    low, high = max(float(centre - reach[0]), lowest), min(float(centre + reach[1]), highest)
    return Interval((low, high), "widened to the spread of the reports", spread, warnings)


def _scatter(efforts: Tensor, seen: Tensor) -> Tensor:
    """Σ Q·(y − ȳ)² over the last axis. It is χ² with n − 1 degrees for the Gaussian signal."""
    pooled = (seen @ efforts / efforts.sum())[..., None]
    return (seen - pooled) ** 2 @ efforts


def _excess_variance(signal: Signal, efforts: Tensor, seen: Tensor) -> float | None:
    """The observations' variance over what the efforts allow, or None if chance explains it."""
    degrees = len(seen) - 1
    if degrees < 1:
        return None
    found = float(_scatter(efforts, seen))
    if isinstance(signal, Gaussian):
        expected, limit = float(degrees), stats.chi2.isf(RARE, degrees)
    else:  # counts are far from normal where they are small, so play the round again
        rng, replays = stream(0, "spread"), max(1, min(REPLAYS, REPLAYED_REPORTS // len(seen)))
        total = efforts.sum()
        x = signal.posterior(total, efforts @ seen / total, uniform(rng, replays, 1))
        draws = uniform(rng, replays, len(seen))
        again = signal.observe(x.expand_as(draws), efforts.expand_as(draws), draws)
        scatters = _scatter(efforts, again)
        expected, limit = float(scatters.mean()), float(scatters.quantile(1 - RARE))
    return found / expected if expected > 0 and found > max(limit, EXCESS * expected) else None


def _spread_warning(
    spread: float, names: Sequence[str], efforts: Tensor, seen: Tensor, *, fits_raw: bool
) -> str:
    gaps = (seen - seen.median()).abs() * efforts.sqrt()
    far = (gaps > FAR * gaps.median() / stats.norm.ppf(0.75)).nonzero()[:, 0].tolist()
    farthest = listed([f"'{names[i]}'" for i in sorted(far, key=lambda i: -gaps[i])])
    return (
        f"The reports spread {spread:,.1f} times as widely as the contracted efforts allow"
        + (f", most of all those of {farthest}. " if far and len(seen) >= MAJORITY else ". ")
        + "Agents worked less than asked, misreported or used other units, or the scenario's "
        "signal does not describe them. The prediction still trusts the contracted efforts."
        + (" If the reports are the agents' own estimates, pass --raw." if fits_raw else "")
    )
