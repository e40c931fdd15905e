"""Local linear regression, which carries what the prototypes earn over to any contract."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.audit.prototypes import PROTOTYPES, Prototypes

NEIGHBOURHOODS = (16, 64, PROTOTYPES)  # prototypes in a fit, from the most local to all
# A wider fit is taken while its mean squared residual stays within these multiples of the noise:
NEARBY_MISFIT = 4.0  # over the smallest neighbourhood, where few points judge
OVERALL_MISFIT = 1.1  # over its own neighbourhood
CHI_SQUARED_MEDIAN = 0.455  # the median of a squared normal error, over its mean
FLAT = 1e-10  # a direction in which the features vary less than this has no slope


@dataclass(frozen=True)
class LocalFit:
    """Around each prototype, values ≈ [1, features − its own] · coefficients."""

    centres: Tensor  # [P, features]
    coefficients: Tensor  # [P, 1 + features, values]

    def __call__(self, described: Tensor, prototype: Tensor) -> Tensor:
        """Values [n, values] for rows of features and their nearest `prototype` [n]."""
        design = _with_intercept(described - self.centres[prototype])
        return (design[:, None] @ self.coefficients[prototype])[:, 0]


def fit_locally(prototypes: Prototypes, values: Tensor) -> LocalFit:
    """Fit noisy `values` [P, ·], each over the widest neighbourhood in which a plane fits.

    Most payments are linear in the contract's terms. One plane then serves all prototypes, and
    their noise averages out. The noise is judged by leave-one-out errors of the most local fit.
    """
    size = values.abs().amax(1) + values.std(1)
    # Over its neighbours: a prototype's own noise must not set its weight.
    neighbours = prototypes.nearest(prototypes.features, PROTOTYPES)
    nearby = neighbours[:, : NEIGHBOURHOODS[0]]
    size = size[nearby].mean(1).clamp(min=torch.finfo(torch.float64).tiny ** 0.25)

    def squared_errors(fitted: Tensor) -> Tensor:
        return ((fitted - values) / size[:, None]).square().mean(1)

    def planes(among: Tensor, weights: Tensor) -> Tensor:
        offsets = prototypes.features[among] - prototypes.features[:, None]
        return _least_squares(offsets, values[among], weights * size[:, None] / size[among])

    itself = nearby == torch.arange(len(values))[:, None]
    closeness = _closeness(prototypes.points, nearby)
    best = planes(nearby, closeness)
    noise = squared_errors(planes(nearby, closeness * ~itself)[:, 0])
    usual_noise = noise[nearby].median(1).values / CHI_SQUARED_MEDIAN
    noise = noise.minimum(NEARBY_MISFIT**2 * usual_noise)  # a lone contract's error is no noise
    for count in NEIGHBOURHOODS[1:]:
        among = neighbours[:, :count]
        wider = planes(among, torch.ones(among.shape, dtype=torch.float64))
        misfit = squared_errors(wider[:, 0])
        fits = misfit[nearby].mean(1) <= NEARBY_MISFIT * usual_noise
        fits &= misfit[among].mean(1) <= OVERALL_MISFIT * noise[among].mean(1)
        best = torch.where(fits[:, None, None], wider, best)
    return LocalFit(prototypes.features, best)


def _closeness(points: Tensor, nearby: Tensor) -> Tensor:
    """Weights [P, k] that fall with the squared distance, as a plane's own error grows with it."""
    squared = (points[nearby] - points[:, None]).square().sum(-1)
    reach = squared[:, nearby.shape[1] // 4, None] + FLAT**2
    return reach / (reach + squared)


def _least_squares(offsets: Tensor, values: Tensor, weights: Tensor) -> Tensor:
    """Coefficients [P, 1 + features, ·] that minimise Σ (weight · residual)² over axis 1."""
    shares = (weights**2 / (weights**2).sum(1, keepdim=True))[..., None]
    middle, mean = (shares * offsets).sum(1, keepdim=True), (shares * values).sum(1, keepdim=True)
    design = (offsets - middle) * shares.sqrt()
    spread = design.norm(dim=1, keepdim=True)
    # Features that do not vary beyond rounding get no slope.
    spread = spread.where(spread > FLAT * (middle.abs() + offsets.abs().amax()), torch.inf)
    slopes = torch.linalg.pinv(design / spread, rtol=FLAT**0.5) @ ((values - mean) * shares.sqrt())
    slopes = slopes / spread.mT
    return torch.cat([mean - middle @ slopes, slopes], 1)


def _with_intercept(offsets: Tensor) -> Tensor:
    return torch.nn.functional.pad(offsets, (1, 0), value=1.0)
