"""Local linear regression, which carries what the prototypes earn over to any contract."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.responders.design_points import DESIGN_POINTS, DesignPoints

NEIGHBOURHOODS = (16, 64, DESIGN_POINTS)  # prototypes in a fit, from the most local to all
# A wider fit is taken while its residuals stay within these multiples of the noise:
NEARBY_MISFIT = 1.5  # in the median over the smallest neighbourhood
OVERALL_MISFIT = 1.1  # in the mean square over its own neighbourhood
OUTLIER = 5.0  # at the prototype itself, unless the payment is noisy enough to explain it
MEDIAN_MISS = 0.6745  # the median size of a standard normal error
TINY = 1e-100  # keeps a weight finite where all values are 0
FLAT = 1e-10  # a direction in which the features vary less than this has no slope


@dataclass(frozen=True)
class LocalFit:
    """Around each prototype, values ≈ [1, features − its own] · coefficients."""

    centres: Tensor  # [P, features]
    coefficients: Tensor  # [P, 1 + features, values]
    errors: Tensor  # [P]: the usual error of a value there, or under noise an outlier's own

    def __call__(self, described: Tensor, point: Tensor) -> Tensor:
        """Values [n, values] for rows of features and their nearest `point` [n]."""
        regressors = _with_intercept(described - self.centres[point])
        return (regressors[:, None] @ self.coefficients[point])[:, 0]


def fit_locally(design: DesignPoints, values: Tensor) -> LocalFit:
    """Fit noisy `values` [P, ·], each over the widest neighbourhood in which a plane fits.

    Most payments are linear in the contract's terms. One plane then serves all prototypes, and
    their noise averages out. The noise is judged by leave-one-out errors of the most local fit.
    """
    neighbours = design.nearest(design.features, DESIGN_POINTS)
    nearby = neighbours[:, : NEIGHBOURHOODS[0]]

    def planes(among: Tensor, weights: Tensor) -> Tensor:
        offsets = design.features[among] - design.features[:, None]
        return _least_squares(offsets, values[among], weights)

    def misses(fit: Tensor) -> Tensor:
        return (fit[:, 0] - values).square().mean(1).sqrt()

    closeness = _closeness(design.points, nearby)
    left_out = misses(planes(nearby, closeness * (nearby != torch.arange(len(values))[:, None])))
    # A median over the neighbours: a prototype's own luck must not set its weight.
    errors = left_out[nearby].median(1).values / MEDIAN_MISS
    errors = errors + FLAT * values.abs().amax(1)[nearby].mean(1) + TINY
    noise = (left_out / errors).clamp(max=OUTLIER) ** 2
    best = planes(nearby, closeness)
    for count in NEIGHBOURHOODS[1:]:
        among = neighbours[:, :count]
        wider = planes(among, errors[:, None] / errors[among])
        misfit = (misses(wider) / errors) ** 2
        fits = misfit[nearby].median(1).values <= NEARBY_MISFIT**2
        fits &= misfit.clamp(max=OUTLIER**2)[among].mean(1) <= noise[among].mean(1) * OVERALL_MISFIT
        fits &= (misfit <= OUTLIER**2) | design.evaluator.noisy
        best = torch.where(fits[:, None, None], wider, best)
    if design.evaluator.noisy:  # one contract can be far noisier than all its neighbours
        errors = errors.where(left_out <= OUTLIER * errors, left_out)
    return LocalFit(design.features, best, errors)


def _closeness(points: Tensor, nearby: Tensor) -> Tensor:
    """Weights [P, k] that fall with the squared distance, as a plane's own error grows with it."""
    squared = (points[nearby] - points[:, None]).square().sum(-1)
    reach = squared[:, nearby.shape[1] // 4, None] + FLAT**2
    return reach / (reach + squared)


def _least_squares(offsets: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Coefficients [P, 1 + features, ·] that minimise Σ (weight · residual)² over axis 1."""
    shares = (weights**2 / (weights**2).sum(1, keepdim=True))[..., None]
    middle, mean = (shares * offsets).sum(1, keepdim=True), (shares * values).sum(1, keepdim=True)
    regressors = (offsets - middle) * shares.sqrt()
    spread = regressors.norm(dim=1, keepdim=True)
    # Features that do not vary beyond rounding get no slope.
    spread = spread.where(spread > FLAT * (middle.abs() + offsets.abs().amax()), torch.inf)
    slopes = torch.linalg.pinv(regressors / spread, rtol=FLAT**0.5) @ (
        (values - mean) * shares.sqrt()
    )
    slopes = slopes / spread.mT
    return torch.cat([mean - middle @ slopes, slopes], 1)


def _with_intercept(offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad(offsets, (1, 0), value=1.0)
