"""The baseline that treats all agents alike."""

from torch import Tensor

from cope_abm.economy import Economy, Power
from cope_abm.economy.demand import equal_effort
from cope_abm.economy.numerics import tensor
from cope_abm.errors import require
from cope_abm.mechanisms.base import Contracts, Mechanism, require_efforts_add, scoring_terms


class Homogeneous(Mechanism):
    """No bids: everyone gets the contract that would be best if all had the assumed cost.

    `assumed_cost` defaults to the median type. With `printed_alpha`, linear cost gets the
    paper's α, whose bonus has a stray factor q†.
    """

    takes_bids = False
    counts_decliners = True

    def __init__(
        self, economy: Economy, assumed_cost: float | None = None, printed_alpha: bool = False
    ) -> None:
        super().__init__(economy)
        require_efforts_add(economy)
        law, cost = economy.types, economy.cost
        assumed = economy.median_type if assumed_cost is None else assumed_cost
        require(
            law.low <= assumed <= law.high,
            f"assumed_cost ({assumed:g}) must lie in the range of types, "
            f"[{law.low:g}, {law.high:g}]",
        )
        require(assumed > 0, "assumed_cost must be above 0: free effort would be unbounded")
        self.assumed_cost = assumed
        self._stray_factor = printed_alpha and isinstance(cost, Power) and cost.exponent == 1
        self._by_size: dict[int, Contracts] = {}

    def contracts(self, bids: Tensor) -> Contracts:
        return self._contract(bids.shape[-1]).map(lambda term: term.expand(bids.shape))

    def offers(self, bids: Tensor, rivals: Tensor, seats: Tensor) -> Contracts:
        return self._contract(rivals.shape[-1] + 1).map(lambda t: t.expand(len(rivals), len(bids)))

    def _contract(self, agents: int) -> Contracts:
        if agents not in self._by_size:
            economy, assumed = self.economy, self.assumed_cost
            effort = equal_effort(economy.cost, economy.signal, assumed, agents, economy.value)
            terms = scoring_terms(economy, effort, tensor(assumed), tensor(0.0))
            bonus = terms.bonus * effort if self._stray_factor else terms.bonus
            self._by_size[agents] = Contracts(effort, terms.fee, terms.penalty, bonus)
        return self._by_size[agents]
