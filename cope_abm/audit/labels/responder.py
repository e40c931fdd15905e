"""Best responses on labels for any type, as `evaluate` and the map of gains need them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.labels.race import LabelPlay, Race
from cope_abm.audit.responders.response import DeviationSet, Offers, Response
from cope_abm.audit.sampling.stakes import Stakes, Tolerances
from cope_abm.audit.sampling.types import draw_types
from cope_abm.economy.labels import label_at
from cope_abm.economy.numerics import tensor
from cope_abm.market import Bidder
from cope_abm.market.draws import spread

STRATA, MARKETS = 16, 256  # of the types that race, and of the sample for their stakes
TYPES, RAREST = 512, 1e-5  # in the table of responses, and the quantile at its ends


@dataclass(frozen=True)
class LabelResponder:
    """A table of best responses to truthful play. A type plays as the nearest one in it does."""

    play: LabelPlay
    highest_effort, largest_error_bound = None, 0.0

    @staticmethod
    def find(agent: Bidder, tolerance: float, rng: np.random.Generator) -> "LabelResponder":
        """`tolerance` is the share of the net stake that counts as no gain."""
        types, weights = draw_types(agent, STRATA, tensor([]), rng)
        allowed = Tolerances(tolerance, weights, Stakes.measure(agent, types, MARKETS, rng)).mean
        race, racing = Race(agent, 1.0, rng), LabelPlay.truthful(agent, types)
        winners = race.run(racing, DeviationSet.ALL, weights, allowed)
        quantiles = spread(torch.linspace(0, 1, TYPES, dtype=torch.float64), RAREST, 1 - RAREST)
        truthful = LabelPlay.truthful(agent, agent.group.types.ppf(quantiles))
        return LabelResponder(race.respond(winners, truthful, allowed))

    @property
    def misreports(self) -> bool:
        return bool((self.play.maps.diagonal(dim1=1, dim2=2) < 1).any())

    def error_bound(self, offers: Offers) -> Tensor:
        return torch.zeros_like(offers.bids)

    def best(
        self, types: Tensor, offers: Offers, deviations: DeviationSet
    ) -> tuple[Response, Tensor]:
        """All decisions are free here, and no money is rated: there is no bid to choose by it."""

        def report(effort: Tensor, seen: Tensor) -> Tensor:
            return label_at(self.chances(types, seen), torch.rand_like(seen))

        row = self._row(types)
        return Response(self.play.accept[row], self.play.effort[row], report), 0 * types

    def chances(self, types: Tensor, seen: Tensor) -> Tensor:
        """Of each report [..., L], after the label `seen` [...]."""
        return self.play.maps[self._row(types), seen.long()]

    def _row(self, types: Tensor) -> Tensor:
        known = self.play.types
        return torch.bucketize(types.contiguous(), (known[1:] + known[:-1]) / 2)
