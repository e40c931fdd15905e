"""A policy for one decision, and its natural-gradient update."""

import torch
from torch import Tensor
from torch.func import functional_call
from torch.nn.utils import parameters_to_vector

from cope_abm.errors import require
from cope_abm.market import Policy
from cope_abm.market.guard import call, checked, market_of

MOST_PARAMETERS = 5000
MEMORY = 0.7  # of the curvature matrix from one update to the next
CHUNK = 8192  # rows through a policy at once, which keeps them in the cache


class Stage:
    """Payoff gradients in the action are carried to the parameters by damped Gauss–Newton steps.

    That makes the step the same in any units and for any family of policies.
    """

    def __init__(self, policy: Policy) -> None:
        self.policy = policy.double()
        self.parameters = {n: p for n, p in policy.named_parameters() if p.requires_grad}
        self.policy.requires_grad_(False)
        size = sum(parameter.numel() for parameter in self.parameters.values())
        require(
            0 < size <= MOST_PARAMETERS,
            f"{type(policy).__name__} has {size} parameters; a policy takes 1 to {MOST_PARAMETERS}",
        )
        self.curvature = torch.zeros(size, size, dtype=torch.float64)
        self.damping = torch.tensor(1e-2, dtype=torch.float64)

    def __call__(self, inputs: Tensor) -> Tensor:
        """Actions [...] for inputs [..., d]."""
        what = f"the result of {type(self.policy).__name__}.forward"
        rows = inputs.reshape(-1, inputs.shape[-1])
        if rows.shape[0] > CHUNK:
            actions = torch.cat([self(part) for part in rows.split(CHUNK)])
        else:
            actions = call(self.policy, "forward", rows)
            actions = checked(actions, what, rows.shape[:1], market_of("inputs", rows))
        return actions.reshape(inputs.shape[:-1])

    def nudge(self, inputs: Tensor, moves: Tensor, weights: Tensor, rate: float = 1.0) -> None:
        """Move the actions for `inputs` [n, d] by about `rate`·`moves` [n], by least squares."""
        if not weights.sum() > 0:
            return
        weights, moves = weights / weights.sum(), rate * moves
        actions, jacobian = self._linearise(inputs)
        weighted = jacobian.T * weights
        self.curvature.addmm_(weighted, jacobian, beta=MEMORY, alpha=1 - MEMORY)
        gradient, start = weighted @ moves, parameters_to_vector(self.parameters.values())
        target, miss = actions + moves, weights @ moves**2
        for _ in range(6):
            system = self.curvature.clone()
            system.diagonal().add_(self.damping)
            step = torch.cholesky_solve(gradient[:, None], torch.linalg.cholesky(system))[:, 0]
            self._assign(start + step)
            promised = miss - weights @ (moves - jacobian @ step) ** 2
            achieved = miss - weights @ (target - self(inputs)) ** 2
            if achieved >= 0.5 * promised > 0:
                self.damping = (self.damping / 2).clamp(min=1e-8)
                return
            self.damping = (self.damping * 4).clamp(max=1e2)
        self._assign(start)

    def state(self) -> dict[str, Tensor]:
        policy = {f"policy.{name}": value for name, value in self.policy.state_dict().items()}
        return {**policy, "curvature": self.curvature, "damping": self.damping}

    def restore(self, state: dict[str, Tensor]) -> None:
        self.policy.load_state_dict(section(state, "policy"))
        self.curvature, self.damping = state["curvature"].clone(), state["damping"].clone()

    def _assign(self, vector: Tensor) -> None:
        parameters = self.parameters.values()
        for parameter, values in zip(
            parameters, vector.split([p.numel() for p in parameters]), strict=True
        ):
            parameter.copy_(values.view_as(parameter))

    def _linearise(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Actions [n] and ∂action/∂parameters [n, parameters], by backpropagation in each row."""

        def action(parameters: dict[str, Tensor], row: Tensor) -> Tensor:
            return functional_call(self.policy, parameters, (row[None],))[0]

        # Each row gets its own copy of the parameters, so one backward pass serves them all.
        copies = {
            name: value.expand(len(inputs), *value.shape).requires_grad_()
            for name, value in self.parameters.items()
        }
        with torch.enable_grad():
            try:
                actions = torch.vmap(action)(copies, inputs)
            except RuntimeError:  # the policy uses something that vmap cannot batch
                rows = [
                    {name: copy[i] for name, copy in copies.items()} for i in range(len(inputs))
                ]
                actions = torch.stack(list(map(action, rows, inputs)))
            parts = torch.autograd.grad(
                actions.sum(), list(copies.values()), materialize_grads=True
            )
        return actions.detach(), torch.cat([part.reshape(len(inputs), -1) for part in parts], 1)


def section(state: dict[str, Tensor], prefix: str) -> dict[str, Tensor]:
    """The entries under `prefix.`, without it."""
    start = prefix + "."
    return {key.removeprefix(start): value for key, value in state.items() if key.startswith(start)}
