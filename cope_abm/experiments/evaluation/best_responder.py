"""The agent that `evaluate` assumes."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.labels.responder import LabelResponder
from cope_abm.audit.responders.numerical import Obedient, find_responder
from cope_abm.audit.responders.response import DeviationSet, Offers, Responder, Response
from cope_abm.audit.sampling.stakes import Stakes
from cope_abm.market import Bidder
from cope_abm.market.draws import spread
from cope_abm.market.overriding import inherits
from cope_abm.market.quasi_random import quasi_random
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import reproducible, stream

TYPES = 256  # whose contracts the search for responses covers
RAREST = 1e-5  # quantile among them
STAKED_TYPES, MARKETS = 4, 128  # for which, and on which, its stake is measured
TOLERANCE = 1e-4  # the audit's default
NEGLIGIBLE = TOLERANCE / 10  # of a contract's stake


class BestResponder(Bidder):
    """Bids its true type, then accepts, works and reports as suits it best.

    Where payments depend on the others, it responds to their truthful play, or to their own rules.
    """

    _responder: Responder | None = None

    @property
    def responder(self) -> Responder:
        if self._responder is None:
            self._responder = Obedient()  # which is how the search sees others of this kind
            try:
                with reproducible(0), quasi_random():
                    found = self._search(stream(0, "best response"))
            finally:
                self._responder = None
            self._responder = found
        return self._responder

    def _search(self, rng: np.random.Generator) -> Responder:
        if self.game.on_labels:
            return LabelResponder.find(self, TOLERANCE, rng)
        quantiles = spread(torch.linspace(0, 1, TYPES, dtype=torch.float64), RAREST, 1 - RAREST)
        types = self.group.types.ppf(quantiles)
        stakes = Stakes.measure(self, types[:: TYPES // STAKED_TYPES], MARKETS, rng)
        bids = self.placed_bids(types[:, None])[:, 0]
        return find_responder(self, bids, stakes.negligible(NEGLIGIBLE), 1, rng)

    @property
    def reports_honestly(self) -> bool:
        if not (self.game.is_free("report") and inherits(self, "report", BestResponder)):
            return super().reports_honestly
        return not (self.pools or self.responder.misreports)

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).accept.view(types.shape)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).effort.view(types.shape)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        reporter = self._respond(types, contracts).reporter if self.responder.misreports else None
        report = (reporter or self.signal.estimate)(_column(effort), _column(observation))
        return report.view(types.shape)

    def report_chances(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor | None:
        found = self.responder
        return found.chances(types, observation) if isinstance(found, LabelResponder) else None

    def _respond(self, types: Tensor, contracts: Contracts) -> Response:
        offers = Offers(_column(self.placed_bids(types)), contracts.map(_column))
        return self.responder.best(_column(types), offers, DeviationSet.ALL)[0]


def _column(values: Tensor) -> Tensor:
    return values.reshape(-1, 1)
