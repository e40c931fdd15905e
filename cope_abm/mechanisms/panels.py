"""Integrals from a bid up to the highest type, by piecewise polynomials."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from cope_abm.economy import TypeLaw
from cope_abm.economy.numerics import tensor

ORDER = 8
BID_FLOOR = 1e-12  # in units of `high`; keeps the requested effort finite at a bid of 0

_NODES = np.polynomial.legendre.leggauss(ORDER)[0]
# Values at the nodes -> coefficients c, where Σ cₖ(1 − tᵏ) is the integral from t to 1.
_ANTIDERIVATIVE = tensor(np.linalg.inv(np.vander(_NODES, increasing=True)).T / range(1, ORDER + 1))


class Panels:
    """Gauss–Legendre panels in the log of the bid, which tames the pole at a cost of 0.

    All bids share the panels, so a quadrature error shifts every rent alike and cannot be gamed.
    """

    def __init__(self, law: TypeLaw, count: int, kinks: Sequence[float] = ()) -> None:
        start, step = max(law.low, BID_FLOOR * law.high), (law.high - law.low) / count
        tiny = np.geomspace(BID_FLOOR, 1e-3, 16) * law.high
        small = np.geomspace(1e-3, 0.25, max(6, count // 3)) * law.high
        ends = step / 4.0 ** np.arange(1, 4)
        edges = np.concatenate(
            [
                np.linspace(start, law.high, count + 1),
                *(tiny, small, law.high - ends, law.low + ends, kinks),
                law.ppf(tensor(np.arange(1, count // 4) / (count // 4))).numpy(),
            ]
        )
        edges = np.unique(edges[(edges >= start) & (edges <= law.high)])
        self.edges = tensor(edges[np.diff(edges, append=np.inf) > 1e-9 * edges])
        logs = self.edges.log()
        self._middle, self._half = (logs[1:] + logs[:-1]) / 2, logs.diff() / 2
        self.nodes = (self._middle[:, None] + self._half[:, None] * tensor(_NODES)).exp()

    def fit(self, values: Tensor) -> Tensor:
        """An integrand at the nodes [..., panels, ORDER] as coefficients for `basis`."""
        terms = (values * self.nodes * self._half[:, None]) @ _ANTIDERIVATIVE
        whole = 2 * terms[..., ::2].sum(-1)
        above = torch.nn.functional.pad(whole.flip(-1).cumsum(-1).flip(-1)[..., 1:], (0, 1))
        return torch.cat([terms, above[..., None]], -1)

    def basis(self, bids: Tensor) -> tuple[Tensor, Tensor]:
        """Each bid's panel, and the vector whose product with its coefficients is the integral."""
        panel = torch.bucketize(bids.contiguous(), self.edges[1:-1])
        t = ((bids.log() - self._middle[panel]) / self._half[panel]).clamp(-1, 1)
        powers = t[..., None].expand(*t.shape, ORDER).cumprod(-1)
        return panel, torch.nn.functional.pad(1 - powers, (0, 1), value=1.0)
