"""The default learner's optimiser."""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor, nn

CURVATURE_MEMORY = 0.7  # the share of the curvature matrix that is kept from step to step
# Levenberg–Marquardt's damping λ falls after a step that gains at least `ENOUGH` of what the
# linear model promised. Otherwise it rises, and the step is tried again.
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-8, 1e2
ENOUGH, RELAX, TIGHTEN, TRIES = 0.5, 2, 4, 6


class GaussNewton:
    """Levenberg–Marquardt for a least-squares loss, used as `torch.optim.LBFGS` is.

    With the loss ½·Σ rᵢ² and the Jacobian J of the residuals r, the step is −(F + λI)⁻¹·∇loss,
    where F is a running mean of JᵀJ. That is a natural gradient (Martens, 2020), so it is the same
    in any units and for any family of policies.
    """

    def __init__(self, parameters: Iterable[nn.Parameter]) -> None:
        self.parameters = list(parameters)
        size = sum(parameter.numel() for parameter in self.parameters)
        self.curvature = torch.zeros(size, size, dtype=torch.float64)
        self.damping = DAMPING

    def zero_grad(self) -> None:
        for parameter in self.parameters:
            parameter.grad = torch.zeros_like(parameter)

    @torch.no_grad()
    def step(self, closure: Callable[[], Tensor], loss: Tensor, jacobian: Tensor) -> Tensor:
        """Lower the `loss`, which `closure` computes anew. Returns the change of the parameters."""
        self.curvature.addmm_(
            jacobian.T, jacobian, beta=CURVATURE_MEMORY, alpha=1 - CURVATURE_MEMORY
        )
        start = torch.cat([parameter.flatten() for parameter in self.parameters])
        gradient = torch.cat([p.grad.flatten() for p in self.parameters if p.grad is not None])
        for _ in range(TRIES):
            system = self.curvature.clone()
            system.diagonal().add_(self.damping)
            step = -torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(system))[:, 0]
            self._assign(start + step)
            promised = float(-gradient @ step - (jacobian @ step).square().sum() / 2)
            if float(loss - closure()) >= ENOUGH * promised > 0:
                self.damping = max(self.damping / RELAX, LEAST_DAMPING)
                return step
            self.damping = min(self.damping * TIGHTEN, MOST_DAMPING)
        self._assign(start)
        return torch.zeros_like(start)

    def _assign(self, vector: Tensor) -> None:
        parts = vector.split([parameter.numel() for parameter in self.parameters])
        for parameter, values in zip(self.parameters, parts, strict=True):
            parameter.copy_(values.view_as(parameter))
