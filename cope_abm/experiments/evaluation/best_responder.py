"""The agent that `evaluate` assumes."""

import numpy as np
import torch
from torch import Tensor

from cope_abm.audit.proposers.responders import Responder
from cope_abm.audit.proposers.responses import find_responder
from cope_abm.audit.stakes import ROUGH, Stakes
from cope_abm.market import Bidder
from cope_abm.market.overriding import inherits
from cope_abm.market.payoff import Payoff
from cope_abm.market.strategy import Response, View
from cope_abm.market.uniform import spread
from cope_abm.mechanisms import Contracts
from cope_abm.runtime.generators import reproducible, stream

TYPES = 256  # whose contracts the search for responses covers
RAREST = 1e-5  # quantile among them
STAKED_TYPES = 4  # for which its stake is measured
TOLERANCE = 1e-4  # the audit's default


class BestResponder(Bidder):
    """Bids its true type, then accepts, works and reports as suits it best.

    Where payments depend on the others, it responds to their truthful play, or to their own rules.
    """

    _responder: Responder | None = None

    @property
    def responder(self) -> Responder:
        if self._responder is None:
            self._responder = Responder()  # which is how the search sees others of this kind
            try:
                with reproducible(0):
                    found = self._search(stream(0, "best response"))
            finally:
                self._responder = None
            self._responder = found
        return self._responder

    def _search(self, rng: np.random.Generator) -> Responder:
        payoff = Payoff.all_for(self, self.rivals)[0]
        quantiles = spread(torch.linspace(0, 1, TYPES, dtype=torch.float64), RAREST, 1 - RAREST)
        types = self.group.types.ppf(quantiles)
        stakes = Stakes.measure(payoff, types[:: TYPES // STAKED_TYPES], ROUGH, rng)
        bids = self.placed_bids(types[:, None]).unique()
        return find_responder(
            payoff, bids[:1] if self.game.on_labels else bids, stakes.negligible(TOLERANCE), 1, rng
        )

    @property
    def treats_questions_alike(self) -> bool:
        own = all(inherits(self, name, BestResponder) for name in ("batch_effort", "batch_report"))
        simple = self.game.one_question_serves(self.group.risk_aversion)
        return own and (
            simple or not self.responder.whole_batches or len(self.responder.styles) == 1
        )

    @property
    def reports_honestly(self) -> bool:
        own = all(inherits(self, name, BestResponder) for name in ("report", "batch_report"))
        if not (own and self.game.is_free("report")):
            return super().reports_honestly
        return not (self.pools or any(style.rule for style in self.responder.styles))

    def accept(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).accept.view(types.shape)

    def effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        return self._respond(types, contracts).efforts.mean(-1).view(types.shape)

    def report(
        self, types: Tensor, contracts: Contracts, effort: Tensor, observation: Tensor
    ) -> Tensor:
        """On its own, a question is answered as in a batch of its copies."""
        alike = self.game.one_question_serves(self.group.risk_aversion)
        batch = (
            x[..., None].expand(*x.shape, 1 if alike else self.game.questions)
            for x in (effort, observation)
        )
        return self._reports_after(types, contracts, *batch)[..., 0]

    def batch_effort(self, types: Tensor, contracts: Contracts) -> Tensor:
        if not inherits(self, "effort", BestResponder):
            return super().batch_effort(types, contracts)
        efforts = self._respond(types, contracts).efforts.view(*types.shape, -1)
        return efforts.expand(*types.shape, self.game.questions)

    def batch_report(
        self, types: Tensor, contracts: Contracts, efforts: Tensor, observations: Tensor
    ) -> Tensor:
        if not inherits(self, "report", BestResponder):
            return super().batch_report(types, contracts, efforts, observations)
        return self._reports_after(types, contracts, efforts, observations)

    def _reports_after(
        self, types: Tensor, contracts: Contracts, efforts: Tensor, seen: Tensor
    ) -> Tensor:
        rows = (x.reshape(-1, 1, x.shape[-1]) for x in (efforts, seen))
        return self._respond(types, contracts).reports(self.signal, *rows).view(seen.shape)

    def _respond(self, types: Tensor, contracts: Contracts) -> Response:
        view = View(types, self.placed_bids(types), contracts)
        return self.responder.best(view.map(lambda x: x.reshape(-1, 1)), self.game.free)[0]
