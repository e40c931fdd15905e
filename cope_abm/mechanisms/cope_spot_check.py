"""COPE where the truth comes out only sometimes."""

from torch import Tensor

from cope_abm import Contracts, Cope, Economy, InputError


class CopeSpotCheck(Cope):
    """COPE with the penalty K/p where the truth comes out, which has chance p, and none elsewhere.

    The expected payments are COPE's, so agents who do not mind risk play as they do under COPE.
    """

    def __init__(self, economy: Economy) -> None:
        if economy.verification == 0:
            raise InputError(
                "spot checks need verification above 0; "
                "'cope-peer' and 'output-agreement' pay without any truth"
            )
        super().__init__(economy)

    def payments(
        self,
        contracts: Contracts,
        accepted: Tensor,
        reports: Tensor,
        truth: Tensor,
        verified: Tensor,
    ) -> Tensor:
        loss = self.economy.signal.loss(truth[:, None], reports)
        weight = verified.double()[:, None] / self.economy.verification
        return contracts.fee + contracts.bonus - contracts.penalty * weight * loss

    def expected_payment(
        self, contracts: Contracts, effort: Tensor, observation: Tensor, report: Tensor
    ) -> Tensor:
        loss = self.economy.signal.expected_loss(effort, observation, report)
        return contracts.fee + contracts.bonus - contracts.penalty * loss
