"""A few made-up markets, on which a mechanism is tried before any work."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cope_abm.economy import Economy
from cope_abm.market.uniform import uniform
from cope_abm.runtime.generators import stream


@dataclass(frozen=True)
class TrialMarkets:
    """All that a round feeds a mechanism."""

    bids: Tensor  # [markets, bidders]
    reports: Tensor  # [markets, bidders, questions]
    truth: Tensor  # [markets, questions]
    verified: Tensor  # [markets, questions]

    @staticmethod
    def draw(economy: Economy, bids: Tensor, questions: int, number: int) -> "TrialMarkets":
        """Plausible reports, and truths from the prior. Another `number` gives other ones."""
        markets, bidders = bids.shape
        u = uniform(stream(number, "inputs"), markets, 1 + bidders, questions)
        signal, places = economy.signal, torch.arange(markets)[:, None]
        verified = ((places + torch.arange(questions)) % 2 == 0) | (economy.verification == 1)
        reports, truth = signal.report_space.trial(u[:, 1:]), signal.prior(u[:, 0])
        return TrialMarkets(bids, reports, truth, verified)
