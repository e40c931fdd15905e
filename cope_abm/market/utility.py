"""An agent's attitude to risk."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.economy.numerics import tensor

RUIN = 200  # times 1/a: a larger loss is felt as this one, so that utility stays finite
BAND, MOST_BANDS = 256, 32  # markets in a band of like types, and how many bands are enough


@dataclass(frozen=True)
class Utility:
    """u(w) = (1 − exp(−a·w))/a for the risk aversion a, and u(w) = w for a = 0."""

    risk_aversion: float = 0.0
    one_purse: bool = False
    """Whether the money of all its names, on the last axis, is added before u."""

    def __call__(self, money: Tensor) -> Tensor:
        if self.risk_aversion == 0:
            return money
        if self.one_purse:
            money = money.sum(-1, keepdim=True).expand_as(money)
        utility = -(-self.risk_aversion * money).clamp(max=RUIN).expm1() / self.risk_aversion
        return utility / money.shape[-1] if self.one_purse else utility

    def inverse(self, utility: Tensor) -> Tensor:
        """The money that has this `utility`."""
        aversion = self.risk_aversion
        return -torch.log1p(-aversion * utility) / aversion if aversion else utility

    def sure(self, money: Tensor, chances: Tensor) -> Tensor:
        """The certainty equivalent of `money` [cases, ...]: −log E[exp(−a·money)]/a.

        Unlike utility, it is money: a wage of 1 raises it by 1, however rich the agent is.
        """
        if self.risk_aversion == 0:
            return (chances * money).sum(0)
        return -(chances.log() - self.risk_aversion * money).logsumexp(0) / self.risk_aversion

    def sure_amounts(self, money: Tensor) -> Tensor:
        """Equally likely draws [draws, ...] in a form whose plain mean is their sure amount, CE.

        Each draw w becomes CE + u(w − CE), the first-order term of the logarithm in CE. So their
        spread gives the standard error of CE (the delta method).
        """
        if self.risk_aversion == 0:
            return money
        sure = self.sure(money, tensor(1 / len(money)))
        return sure - (-self.risk_aversion * (money - sure)).expm1() / self.risk_aversion

    def sure_by_type(self, money: Tensor, types: Tensor) -> Tensor:
        """`money` [markets, ...] in a form whose mean is the mean certainty equivalent over types.

        An agent knows its type, so that is no risk to it. The markets are split into bands of like
        `types` [markets], and each band has a certainty equivalent of its own.
        """
        if self.risk_aversion == 0:
            return money
        sure = torch.empty_like(money)
        for band in types.argsort().tensor_split(min(max(len(types) // BAND, 1), MOST_BANDS)):
            sure[band] = self.sure_amounts(money[band])
        return sure
