"""A policy for one decision, and its natural-gradient update."""

import torch
from torch import Tensor
from torch.func import functional_call

from cope_abm.errors import InputError, require
from cope_abm.market import Policy
from cope_abm.market.guard import call, checked, market_of

MOST_PARAMETERS = 5000  # the curvature matrix has the square of this many entries
CHUNK = 4096  # rows through a policy at once, which keeps them in the cache
CURVATURE_MEMORY = 0.7  # the share of the curvature matrix that is kept from fit to fit
DRIFT_MEMORY = 0.8  # the same for the mean step, which so looks back about five steps
CHECK_EVERY = 100  # calls between checks for noise, whose size may be learned and start at 0
CHECKED_ROWS = 16  # the fewest in a call that is checked: half of them are played again, alone
ROUNDING = 1e-5  # relative to the actions: a policy may compute in float32, which rounds by batch

# Levenberg–Marquardt's damping λ falls after a step that gains at least `ENOUGH` of what the
# linear model promised. Otherwise it rises, and the step is tried again.
DAMPING, LEAST_DAMPING, MOST_DAMPING = 1e-2, 1e-8, 1e2
ENOUGH, RELAX, TIGHTEN, TRIES = 0.5, 2, 4, 6


class TrainablePolicy:
    """A policy with its optimiser, which carries wanted changes of action to the parameters.

    The optimiser is Levenberg–Marquardt: a damped Gauss–Newton step, and so a natural gradient. It
    is the same in any units and for any family of policies.
    """

    def __init__(self, policy: Policy) -> None:
        name = type(policy).__name__
        require(type(policy).forward is not Policy.forward, f"{name} must define forward")
        self.policy = policy.double().eval()  # so Dropout is off, and BatchNorm ignores the batch
        self._calls = 0
        self.parameters = {n: p for n, p in policy.named_parameters() if p.requires_grad}
        self.policy.requires_grad_(False)
        size = sum(parameter.numel() for parameter in self.parameters.values())
        require(
            0 < size <= MOST_PARAMETERS,
            f"{name} has {size} parameters; a policy takes 1 to {MOST_PARAMETERS}. "
            "The agent 'adam' trains networks of any size",
        )
        self.curvature = torch.zeros(size, size, dtype=torch.float64)
        self.mean_step = torch.zeros(size, dtype=torch.float64)
        self.damping = DAMPING

    def __call__(self, inputs: Tensor) -> Tensor:
        """Actions [...] for inputs [..., d]."""
        rows = inputs.reshape(-1, inputs.shape[-1])
        if len(rows) > CHUNK:
            actions = torch.cat([self(part) for part in rows.split(CHUNK)])
        else:
            actions = self._forward(rows)
            if len(rows) >= CHECKED_ROWS:
                if self._calls % CHECK_EVERY == 0:
                    self._check_is_function(rows[: CHECKED_ROWS // 2], actions[: CHECKED_ROWS // 2])
                self._calls += 1
        return actions.reshape(inputs.shape[:-1])

    def gauss_newton_step(
        self, inputs: Tensor, moves: Tensor, rate: float = 1.0, weights: Tensor | None = None
    ) -> None:
        """Move the actions for `inputs` [n, d] by about `rate`·`moves` [n], by least squares.

        With the Jacobian J of the actions in the parameters, the step is (F + λI)⁻¹·JᵀW·rate·moves.
        F is a running mean of JᵀWJ, and the diagonal of W holds the `weights`, scaled to sum to 1.
        """
        weights = torch.ones_like(moves) if weights is None else weights
        self.mean_step = DRIFT_MEMORY * self.mean_step
        if not weights.sum() > 0:
            return
        weights, moves = weights / weights.sum(), rate * moves
        actions, jacobian = self(inputs), self._jacobian(inputs)
        weighted = jacobian.T * weights
        self.curvature.addmm_(weighted, jacobian, beta=CURVATURE_MEMORY, alpha=1 - CURVATURE_MEMORY)
        gradient, miss = weighted @ moves, float(weights @ moves**2)
        start = torch.cat([parameter.flatten() for parameter in self.parameters.values()])
        for _ in range(TRIES):
            system = self.curvature.clone()
            system.diagonal().add_(self.damping)
            step = torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(system))[:, 0]
            self._assign(start + step)
            promised = miss - float(weights @ (moves - jacobian @ step) ** 2)
            achieved = miss - float(weights @ (actions + moves - self(inputs)) ** 2)
            if achieved >= ENOUGH * promised > 0:
                self.damping = max(self.damping / RELAX, LEAST_DAMPING)
                self.mean_step += (1 - DRIFT_MEMORY) / rate * step
                return
            self.damping = min(self.damping * TIGHTEN, MOST_DAMPING)
        self._assign(start)

    @property
    def drift(self) -> float:
        """√(vᵀFv) for the recent mean step v over its rate: how far actions keep moving one way."""
        return abs(float(self.mean_step @ self.curvature @ self.mean_step)) ** 0.5

    def state(self) -> dict[str, Tensor]:
        return {
            **{f"policy.{name}": value for name, value in self.policy.state_dict().items()},
            "curvature": self.curvature,
            "damping": torch.tensor(self.damping, dtype=torch.float64),
            "mean_step": self.mean_step,
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        try:
            self.policy.load_state_dict(section(state, "policy"))
        except RuntimeError as error:  # names or shapes differ
            raise InputError(str(error)) from error
        self.curvature, self.damping = state["curvature"].clone(), float(state["damping"])
        self.mean_step = state["mean_step"].clone()

    def _forward(self, rows: Tensor) -> Tensor:
        what = f"the result of {type(self.policy).__name__}.forward"
        actions = call(self.policy, "forward", rows)
        return checked(actions, what, rows.shape[:1], market_of("inputs", rows))

    def _check_is_function(self, rows: Tensor, actions: Tensor) -> None:
        """Training and the audit take a strategy to give the same action for the same input."""
        change = float((self._forward(rows) - actions).abs().max())
        require(
            change <= ROUNDING * (1 + float(actions.abs().max())),
            f"{type(self.policy).__name__}.forward gave two actions for one input, {change:.2g} "
            "apart. An action must depend on its own row alone: draw no noise in `forward`, and "
            "use no statistics of the batch",
        )

    def _assign(self, vector: Tensor) -> None:
        parameters = self.parameters.values()
        parts = vector.split([parameter.numel() for parameter in parameters])
        for parameter, values in zip(parameters, parts, strict=True):
            parameter.copy_(values.view_as(parameter))

    def _jacobian(self, inputs: Tensor) -> Tensor:
        """∂action/∂parameters [n, parameters]. Each row has its own copy, so one pass serves."""

        def action(own: dict[str, Tensor], row: Tensor) -> Tensor:
            return functional_call(self.policy, own, (row[None],))[0]

        count = len(inputs)
        copies = {n: p.expand(count, *p.shape).requires_grad_() for n, p in self.parameters.items()}
        with torch.enable_grad():
            try:
                actions = torch.vmap(action)(copies, inputs)
            except RuntimeError:  # the policy uses something that vmap cannot batch
                rows = [{name: copy[i] for name, copy in copies.items()} for i in range(count)]
                actions = torch.stack(list(map(action, rows, inputs)))
            require(
                actions.requires_grad,
                f"{type(self.policy).__name__}.forward must be differentiable in its parameters",
            )
            parts = torch.autograd.grad(actions.sum(), [*copies.values()], materialize_grads=True)
        return torch.cat([part.reshape(count, -1) for part in parts], 1)


def section(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries under `prefix.`, without it."""
    start = prefix + "."
    return {key.removeprefix(start): value for key, value in state.items() if key.startswith(start)}
