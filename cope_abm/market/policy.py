"""The interface of a family of strategies."""

from collections.abc import Callable

from torch import Tensor, nn


class Policy(nn.Module):
    """A function from rows of scaled inputs [n, d] to one scaled action a row [n].

    One family serves any stage of the game. `examples` [n, d] are typical inputs, which give
    the width and may place knots. A policy starts at random, from PyTorch's global generator,
    and is converted to float64 once built.

    It always plays in PyTorch's evaluation mode, in which Dropout does nothing and BatchNorm keeps
    its first statistics. One whose action depends on noise or on the other rows is refused.
    """

    def __init__(self, examples: Tensor) -> None:
        super().__init__()
        self.width = examples.shape[1]
        """d, the number of inputs."""

    def forward(self, inputs: Tensor) -> Tensor:
        """The actions [n] for `inputs` [n, d]."""
        raise NotImplementedError


PolicyFactory = Callable[[Tensor], Policy]
