"""A small neural network."""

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
        inputs = (inputs - self.centre) / self.scale
        hidden = 2 * (2 * self.hidden(inputs)).sigmoid() - 1  # tanh, which is slow in float64
        return (self.output(hidden) + self.direct(inputs))[:, 0]
