"""The agent that `evaluate` assumes."""

from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from cope_abm.audit.numerical import Obedient, find_responder
from cope_abm.audit.response import Free, Responder, Response
from cope_abm.market import Bidder
from cope_abm.market.draws import reproducible, spread, stream
from cope_abm.market.even_lots import even_lots
from cope_abm.mechanisms import Contracts

TYPES = 256  # whose contracts the search for responses covers
RAREST = 1e-5  # quantile among them
NEGLIGIBLE = 1e-5  # of a contract's stake: a tenth of the audit's default tolerance


class BestResponder(Bidder):
    """Bids its true type, then accepts, works and reports as suits it best.

    Where payments depend on the others, it responds to their truthful play, or to their own rules.
    """

    _responder: Responder | None = None

    @property
    def responder(self) -> Responder:
        if self._responder is None:
            self._responder = Obedient()  # which is how the search sees others of this kind
            quantiles = spread(torch.linspace(0, 1, TYPES, dtype=torch.float64), RAREST, 1 - RAREST)
            bids = self.placed_bids(self.group.types.ppf(quantiles)[:, None])[:, 0]
            try:
                with reproducible(0), even_lots():
                    found = find_responder(self, bids, NEGLIGIBLE, 1, stream(0, "best response"))
            finally:
                self._responder = None
            self._responder = found
        return self._responder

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

    def _respond(self, types: Tensor, contracts: Contracts) -> Response:
        responder = self.responder
        answers = _ANSWERS.setdefault(contracts, {})
        if id(responder) not in answers:
            rows = _column(types), contracts.map(_column)
            answers[id(responder)] = responder.best(*rows, Free.ALL)[0]
        return answers[id(responder)]


# One search serves all answers to a batch of contracts, for as long as that batch lives.
_ANSWERS = WeakKeyDictionary[Contracts, dict[int, Response]]()


def _column(values: Tensor) -> Tensor:
    return values.reshape(-1, 1)
