"""Piecewise-linear functions."""

import torch
from torch import Tensor, nn

from cope_abm import InputError, Policy


class PiecewiseLinear(Policy):
    """Straight lines between knots at the quantiles of the input, continued past the last ones.

    With several inputs it is a linear term plus one hinge for each knot, in learned directions.
    """

    knots: Tensor
    pieces: Tensor

    def __init__(self, examples: Tensor, knots: int = 32) -> None:
        super().__init__(examples)
        if not 2 <= knots <= 256:
            raise InputError(f"knots must lie between 2 and 256, not {knots}")
        if self.width == 1:
            levels = torch.linspace(0, 1, knots, dtype=examples.dtype)
            self.register_buffer("knots", examples[:, 0].quantile(levels))
            # The knots that each piece runs through. The outer two take a long, steady baseline.
            last, far = knots - 1, -(-knots // 6)
            pieces = [(0, far), *((i, i + 1) for i in range(last)), (last, last - far)]
            self.register_buffer("pieces", torch.tensor(pieces).T, persistent=False)
            self.values = nn.Parameter(torch.randn(knots))
        else:
            self.hinges = nn.Linear(self.width, knots)
            self.output = nn.Linear(knots + self.width, 1)

    def forward(self, inputs: Tensor) -> Tensor:
        if self.width > 1:
            return self.output(torch.cat([self.hinges(inputs).relu(), inputs], 1))[:, 0]
        x, knots, values = inputs[:, 0].contiguous(), self.knots, self.values
        piece, starts, ends = torch.bucketize(x, knots), *self.pieces
        # `gather` is several times faster than indexing.
        left, height = knots.gather(0, starts), values.gather(0, starts)
        slopes = (values.gather(0, ends) - height) / (knots.gather(0, ends) - left)
        return height.gather(0, piece) + slopes.gather(0, piece) * (x - left.gather(0, piece))
