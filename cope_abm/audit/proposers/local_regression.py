"""The surrogate: local linear regression from the design points to any contract.

Around each design point a plane is fitted by weighted least squares, over one of three spans of
neighbours. As in Friedman's super smoother (`supsmu` in R), leave-one-out cross-validation chooses
the span for each point. A leave-one-out residual r has

    E[r²] = the variance of the noise + the mean squared error of the fit,

and the noise is the same for every span, so the span with the smaller residuals has the smaller
error. Most payments are linear in the contract's terms, and then the widest span averages out most
noise. So a wider span is taken unless its residuals are confirmed to be larger.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.proposers.design_points import DESIGN_POINTS, DesignPoints
from cope_abm.economy.significance import critical_t

SPANS = (16, 64, DESIGN_POINTS)  # design points in a fit, from the most local to all
SPAN_TESTS = 4  # for one point: two wider spans, each tested over two neighbourhoods
# Times the usual error: a residual that none of the points would reach by chance, on either side.
OUTLIER = critical_t(SPANS[0], tests=2 * DESIGN_POINTS)
MEDIAN_SIZE = 0.6745  # the median size of a standard normal error
TINY = 1e-100  # keeps a weight finite where all values are 0
FLAT = 1e-10  # a direction in which the features vary less than this has no slope


@dataclass(frozen=True)
class LocalFit:
    """Around each design point, values ≈ [1, features − its own] · coefficients."""

    centres: Tensor  # [P, features]
    coefficients: Tensor  # [P, 1 + features, values]
    errors: Tensor  # [P]: the usual error of a value there, or under noise an outlier's own

    def __call__(self, described: Tensor, point: Tensor) -> Tensor:
        """Values [n, values] for rows of features and their nearest `point` [n]."""
        regressors = _with_intercept(described - self.centres[point])
        return (regressors[:, None] @ self.coefficients[point])[:, 0]

    @property
    def fitted(self) -> Tensor:
        """[P, values], at the design points themselves."""
        return self.coefficients[:, 0]


def fit_locally(design: DesignPoints, values: Tensor, noisy: bool = True) -> LocalFit:
    """Fit `values` [P, ·], each over the widest span that cross-validation accepts."""
    if design.all_alike:
        coefficients = values.new_zeros(len(values), 1 + design.features.shape[1], values.shape[1])
        coefficients[:, 0] = values.mean(0)
        return LocalFit(design.features, coefficients, values.new_zeros(len(values)))
    neighbours = design.nearest(design.features, DESIGN_POINTS)
    nearby = neighbours[:, : SPANS[0]]

    def planes(among: Tensor, weights: Tensor) -> Tensor:
        solver = _least_squares(design.features[among], design.features, weights)
        dense = solver.new_zeros(*solver.shape[:2], len(values))
        return dense.scatter_(2, among[:, None].expand_as(solver), solver) @ values

    def left_out_residuals(among: Tensor, weights: Tensor) -> Tensor:
        """[P]: the root mean square miss at each point, of a fit that has not seen it."""
        fit = planes(among, weights * (among != torch.arange(len(values))[:, None]))
        return (fit[:, 0] - values).square().mean(1).sqrt()

    closeness = _closeness(design.points, nearby)
    best, local = planes(nearby, closeness), left_out_residuals(nearby, closeness)
    rounding = FLAT * values.abs().amax(1)[nearby].mean(1) + TINY
    # A median over the neighbours: a point's own noise must not set its weight.
    errors = local[nearby].median(1).values / MEDIAN_SIZE + rounding
    for span in SPANS[1:]:
        among = neighbours[:, :span]
        weights = errors[:, None] / errors[among]
        # In logarithms, since the sizes of contracts, and so of their residuals, differ widely.
        excess = ((left_out_residuals(among, weights) + rounding) / (local + rounding)).log()
        rejected = _is_above_zero(excess[nearby]) | _is_above_zero(excess[among])
        best = torch.where(rejected[:, None, None], best, planes(among, weights))
    if noisy:  # one contract can be far noisier than all its neighbours
        errors = errors.where(local <= OUTLIER * errors, local)
    return LocalFit(design.features, best, errors)


def _is_above_zero(differences: Tensor) -> Tensor:
    """The paired t-test on each row of `differences` [P, k], one-sided."""
    count = differences.shape[1]
    return differences.mean(1) > critical_t(count, SPAN_TESTS) * differences.std(1) / count**0.5


def _closeness(points: Tensor, nearby: Tensor) -> Tensor:
    """Weights [P, k] that fall with the squared distance, as a plane's own error grows with it."""
    squared = (points[nearby] - points[:, None]).square().sum(-1)
    reach = squared[:, nearby.shape[1] // 4, None] + FLAT**2
    return reach / (reach + squared)


def _least_squares(features: Tensor, centres: Tensor, weights: Tensor) -> Tensor:
    """The maps [P, 1 + features, k] from k values to the planes with the least Σ (weight·miss)²."""
    offsets = features - centres[:, None]
    shares = (weights**2 / (weights**2).sum(1, keepdim=True))[..., None]
    middle, mean = (shares * offsets).sum(1, keepdim=True), shares.mT
    regressors = (offsets - middle) * shares.sqrt()
    spread = regressors.norm(dim=1, keepdim=True)
    # Features that do not vary beyond rounding get no slope.
    spread = spread.where(spread > FLAT * (shares * features.abs()).sum(1, keepdim=True), torch.inf)
    slopes = torch.linalg.pinv(regressors / spread, rtol=FLAT**0.5) * mean.sqrt() / spread.mT
    slopes = slopes - slopes.sum(-1, keepdim=True) * mean  # a constant has no slope
    return torch.cat([mean - middle @ slopes, slopes], 1)


def _with_intercept(offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad(offsets, (1, 0), value=1.0)
