"""A policy for one decision, and the update by which the default learner trains it."""

import torch
from torch import Tensor
from torch.func import functional_call

from cope_abm.errors import InputError, require
from cope_abm.learning.gauss_newton import GaussNewton
from cope_abm.market import Policy
from cope_abm.market.guard import call, checked, market_of

MOST_PARAMETERS = 5000  # the curvature matrix has the square of this many entries
CHUNK = 4096  # rows through a policy at once, which keeps them in the cache
DRIFT_MEMORY = 0.8  # the share of the mean step that is kept: it looks back about five steps
CHECK_EVERY = 100  # calls between checks for noise, whose size may be learned and start at 0
CHECKED_ROWS = 16  # the fewest in a call that is checked: half of them are played again, alone
ROUNDING = 1e-5  # relative to the actions: a policy may compute in float32, which rounds by batch


class TrainablePolicy:
    """A policy with its optimiser, which carries wanted changes of action to the parameters."""

    def __init__(self, policy: Policy) -> None:
        name = type(policy).__name__
        require(type(policy).forward is not Policy.forward, f"{name} must define forward")
        self.policy = policy.double().eval()  # so Dropout is off, and BatchNorm ignores the batch
        self._calls = 0
        self.parameters = {n: p for n, p in policy.named_parameters() if p.requires_grad}
        size = sum(parameter.numel() for parameter in self.parameters.values())
        require(
            0 < size <= MOST_PARAMETERS,
            f"{name} has {size} parameters; a policy takes 1 to {MOST_PARAMETERS}. "
            "The agent 'adam' trains networks of any size",
        )
        self.optimizer = GaussNewton(self.parameters.values())
        self.mean_step = torch.zeros(size, dtype=torch.float64)

    @torch.no_grad()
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

    @torch.enable_grad()
    def update(
        self, inputs: Tensor, moves: Tensor, rate: float = 1.0, weights: Tensor | None = None
    ) -> None:
        """Move the actions for `inputs` [n, d] by about `rate`·`moves` [n], by least squares.

        The moves point up the payoff, so the gradient of this loss is the policy gradient.
        """
        weights = torch.ones_like(moves) if weights is None else weights
        self.mean_step = DRIFT_MEMORY * self.mean_step
        if not weights.sum() > 0:
            return
        root, target = (weights / weights.sum()).sqrt(), self(inputs) + rate * moves
        jacobian = root[:, None] * self._jacobian(inputs)

        def closure() -> Tensor:
            return (root * (self.policy(inputs) - target)).square().sum() / 2

        self.optimizer.zero_grad()
        loss = closure()
        loss.backward()
        change = self.optimizer.step(closure, loss, jacobian)
        self.mean_step += (1 - DRIFT_MEMORY) / rate * change

    @property
    def drift(self) -> float:
        """√(vᵀFv) for the recent mean step v over its rate: how far actions keep moving one way."""
        return abs(float(self.mean_step @ self.optimizer.curvature @ self.mean_step)) ** 0.5

    def state(self) -> dict[str, Tensor]:
        return {
            **{f"policy.{name}": value for name, value in self.policy.state_dict().items()},
            "curvature": self.optimizer.curvature,
            "damping": torch.tensor(self.optimizer.damping, dtype=torch.float64),
            "mean_step": self.mean_step,
        }

    def restore(self, state: dict[str, Tensor]) -> None:
        try:
            self.policy.load_state_dict(section(state, "policy"))
        except RuntimeError as error:  # names or shapes differ
            raise InputError(str(error)) from error
        self.optimizer.curvature = state["curvature"].clone()
        self.optimizer.damping = float(state["damping"])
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

    def _jacobian(self, inputs: Tensor) -> Tensor:
        """∂action/∂parameters [n, parameters]. Each row has its own copy, so one pass serves."""

        def action(own: dict[str, Tensor], row: Tensor) -> Tensor:
            return functional_call(self.policy, own, (row[None],))[0]

        count = len(inputs)
        copies = {
            n: p.detach().expand(count, *p.shape).requires_grad_()
            for n, p in self.parameters.items()
        }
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
