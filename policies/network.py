"""A small neural network."""

import torch
from torch import Tensor, nn

from cope_abm import InputError, Policy


class Network(Policy):
    """One tanh layer beside a linear term, which keeps it sensible far from its data."""

    centre: Tensor
    scale: Tensor

    def __init__(self, examples: Tensor, hidden: int = 16) -> None:
        super().__init__(examples)
        if not 1 <= hidden <= 256:
            raise InputError(f"hidden must lie between 1 and 256, not {hidden}")
        self.register_buffer("centre", examples.mean(0))
        self.register_buffer("scale", examples.std(0) + 0.1)
        self.hidden = nn.Linear(self.width, hidden)
        self.output = nn.Linear(hidden, 1)
        self.direct = nn.Linear(self.width, 1, bias=False)

    def forward(self, inputs: Tensor) -> Tensor:
        inputs, hidden = self._layers(inputs)
        return hidden @ self.output.weight[0] + inputs @ self.direct.weight[0] + self.output.bias

    def jacobian(self, inputs: Tensor) -> dict[str, Tensor]:
        inputs, hidden = self._layers(inputs)
        slope = self.output.weight * (1 - hidden**2)
        return {
            "hidden.weight": slope[:, :, None] * inputs[:, None],
            "hidden.bias": slope,
            "output.weight": hidden[:, None],
            "output.bias": torch.ones_like(inputs[:, :1]),
            "direct.weight": inputs[:, None],
        }

    def _layers(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        inputs = (inputs - self.centre) / self.scale
        doubled = torch.addmm(self.hidden.bias, inputs, self.hidden.weight.T, beta=2, alpha=2)
        return inputs, (2 * doubled.sigmoid_()).sub_(1)  # tanh, at twice its speed
