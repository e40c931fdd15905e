"""Two rules under which no agent gains by leaving truthful play, and yet play may drift from it."""

import torch

from cope_abm import Contracts, Mechanism

LIKE_TYPES = {"low": 0.4999, "high": 0.5001}


class Peers(Mechanism):
    """Where the truth stays hidden, the others' mean observation stands in for it.

    An offset d of their reports moves that target by d·(1 + Q)/Q. So the best response to it is
    (1 − p)·(1 + Q)/Q·d, where p is the chance that the truth comes out.
    """

    takes_bids = False

    def __init__(self, economy, effort: float = 0.25):
        super().__init__(economy)
        self.effort = effort

    def contracts(self, bids):
        q = torch.full_like(bids, self.effort)
        penalty = q * (1 + q) ** 2 / 2
        return Contracts(q, q**2 / 4 + 0.02, penalty, penalty / (1 + q))

    def payments(self, contracts, accepted, reports, truth, verified):
        seen = reports * accepted * (1 + self.effort) / self.effort
        peers = (accepted.sum(1, keepdim=True) - 1).clamp(min=1)
        target = (seen.sum(1, keepdim=True) - seen) / peers
        by_peers = (target - reports) ** 2 - 1 / (peers * self.effort)
        loss = by_peers.where(~verified[:, None], (truth[:, None] - reports) ** 2)
        return contracts.fee + contracts.bonus - contracts.penalty * loss


class Pair(Mechanism):
    """Each of two is charged for the miss of its report plus the rival's observation, against 2x.

    The best response to an offset d of the rival's report is −2d.
    """

    takes_bids = False

    def contracts(self, bids):
        return Contracts(*(torch.full_like(bids, term) for term in (1, 3.5, 2, 0)))

    def payments(self, contracts, accepted, reports, truth, verified):
        theirs = (2 * reports.flip(1)).where(accepted.flip(1), truth[:, None])
        return contracts.fee - contracts.penalty * (2 * truth[:, None] - reports - theirs) ** 2


PEERS = {"mechanism": Peers, "agents": 3, "verification": 0.7, "types": LIKE_TYPES}
PAIR = {"mechanism": Pair, "agents": 2, "types": LIKE_TYPES}
