"""The report policy on labels, and its natural-gradient update."""

import torch
from torch import Tensor

from cope_abm.economy.numerics import TINY
from cope_abm.errors import require

LEVELS = 16  # of attention, from 0 to 15/16, each with a map of its own
LOWEST_LOGIT = -30.0  # below the highest: such a label is never drawn, but can still come back
SIZE_MEMORY = 0.8  # the share of a gradient's running size that is kept from step to step
DRIFT_MEMORY = 0.8  # the same for the mean change of the chances


class SoftmaxTable:
    """σ(r | s) = softmax(logits[level, s])ᵣ, the chance of reporting r after seeing s.

    The best map depends on how reliable a label is. So each level of attention has its own, and
    all start from the same `logits` [L, L].
    """

    def __init__(self, logits: Tensor) -> None:
        self.logits = logits.double().repeat(LEVELS, 1, 1)
        self.size = torch.zeros_like(self.logits[..., :1])
        self.mean_change = torch.zeros_like(self.logits)
        self.shares = torch.zeros(LEVELS, dtype=torch.float64)  # of own play at each level

    @staticmethod
    def level(attention: Tensor) -> Tensor:
        return (LEVELS * attention).round().long().clamp(max=LEVELS - 1)

    def chances(self, attention: Tensor, seen: Tensor) -> Tensor:
        """[..., L] for `attention` and the label `seen` [...]."""
        return self.logits.softmax(-1)[self.level(attention), seen.long()]

    def step(self, attention: Tensor, slopes: Tensor, rate: float, own: Tensor) -> None:
        """Climb the payoff's `slopes` [n, L, L] in the chances, which were met at `attention` [n].

        The natural gradient of a softmax adds to each logit the slope in its chance, which is the
        multiplicative-weights rule. As in RMSprop, each row is divided by its running size, so
        that a rare label is learned as fast as any. The agent itself plays at the attentions `own`.
        """
        before = self.logits.softmax(-1)
        total = torch.zeros_like(self.logits).index_add(0, self.level(attention), slopes)
        advantages = total - total.mean(-1, keepdim=True)
        size = advantages.abs().amax(-1, keepdim=True)
        self.size = size.lerp(self.size, SIZE_MEMORY).where(self.size > 0, size)
        logits = self.logits + rate * advantages / (self.size + TINY)
        self.logits = (logits - logits.amax(-1, keepdim=True)).clamp(min=LOWEST_LOGIT)
        change = (self.logits.softmax(-1) - before) / rate
        self.mean_change = change.lerp(self.mean_change, DRIFT_MEMORY)
        self.shares = self.level(own).bincount(minlength=LEVELS).double() / len(own)

    @property
    def drift(self) -> float:
        """How far the chances that the agent plays keep moving one way, over the rate."""
        return float(self.shares @ self.mean_change.abs().amax((1, 2)))

    def state(self) -> dict[str, Tensor]:
        return dict(vars(self))

    def restore(self, state: dict[str, Tensor]) -> None:
        for name, own in self.state().items():
            require(state[name].shape == own.shape, "its map has another number of labels")
            setattr(self, name, state[name].clone())
