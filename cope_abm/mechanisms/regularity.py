"""What COPE needs of the type law, and the ironing that supplies it."""

import numpy as np
import torch
from scipy.optimize import isotonic_regression
from torch import Tensor

from cope_abm.economy import Economy, TypeLaw
from cope_abm.economy.demand import demand
from cope_abm.economy.numerics import tensor, through_numpy
from cope_abm.mechanisms.panels import BID_FLOOR

NOISE = 1e-7  # a relative rise below this is rounding


def bid_grid(law: TypeLaw, count: int) -> Tensor:
    """Even bids, and ever closer ones toward the lowest."""
    positions = np.union1d(np.geomspace(1e-9, 1 / count, 40)[:-1], np.linspace(0, 1, count + 1)[1:])
    return law.at(tensor(positions)).clamp(min=BID_FLOOR * law.high)


class Ironing:
    """A non-increasing κ(b) fitted to b/γ(b). The ironed virtual cost is b/κ(b).

    The weights f·γ/√b, times the chance of being hired when the winner takes all, make the fit
    cheap for the principal.
    """

    def __init__(self, economy: Economy, winner_takes_all: bool) -> None:
        law = economy.types
        bids = bid_grid(law, 4096)
        virtual = bids + law.rent_rate(bids)
        ratio = (bids / virtual).numpy()
        self.needed = bool((ratio > np.minimum.accumulate(ratio) * (1 + NOISE)).any())
        weights = (law.pdf(bids).nan_to_num(posinf=0.0) * bids + law.cdf(bids)) / bids.sqrt()
        if winner_takes_all:
            hired = demand(economy.signal, virtual / economy.value) > 0
            weights = weights * ((1 - law.cdf(bids)) ** (economy.agents - 1) * hired + 1e-9)
        weights = weights * torch.gradient(bids)[0]
        weights = (weights / weights.max()).clamp(min=1e-200)
        fit = isotonic_regression(ratio, weights=weights.numpy(), increasing=False)
        self.bids, self.ratio = bids.numpy(), fit.x
        flats = np.flatnonzero(np.diff(fit.blocks) > 8)
        ends = np.concatenate([fit.blocks[flats], fit.blocks[flats + 1] - 1])
        self.kinks: list[float] = self.bids[ends].tolist()

    def rent_rate(self, bids: Tensor) -> Tensor:
        return bids / through_numpy(lambda b: np.interp(b, self.bids, self.ratio), bids) - bids


def rising_ranges(bids: Tensor, values: Tensor) -> str:
    """The ranges of `bids` over which any row of `values` rises, in words; empty if none."""
    values = torch.atleast_2d(values)
    rises = (values.diff() > NOISE * values[:, 1:].abs()).any(0).numpy()
    turns = np.flatnonzero(np.diff(rises, prepend=False, append=False)).reshape(-1, 2)
    digits = max(0, 3 - int(np.ceil(np.log10(float(bids[-1] - bids[0])))))
    ranges = [f"from {bids[a]:.{digits}f} to {bids[b]:.{digits}f}" for a, b in turns]
    return ", ".join(ranges[:4]) + (f" and in {len(ranges) - 4} more ranges" if ranges[4:] else "")
