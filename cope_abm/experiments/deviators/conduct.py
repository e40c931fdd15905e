"""What a deviator does, from the rounds that it played."""

from collections import defaultdict

import torch
from torch import Tensor

from cope_abm.audit.words.conduct import Conduct, false_bid, spread_in_words
from cope_abm.audit.words.label_maps import chances_from, kind_of_map, map_in_words
from cope_abm.market import Bidder, Round

DESCRIBED = 32_768  # markets, after which more would not change a word
CHANGED = 0.01  # share of the bid range that makes a lie, and of the deal that makes it matter
NOTICED = 0.03  # share of markets, contracts or effort, below which an act goes unmentioned
MISREPORT = 0.02  # the same in prior standard deviations
MOST_EFFORT = 20  # times the request, so that one tiny request does not make the whole mean


class ConductTally:
    """Running sums over the rounds of a deviator who sits first. `str` gives the words."""

    def __init__(self, agent: Bidder) -> None:
        self.agent = agent
        self.efforts = torch.zeros(1, dtype=torch.float64)  # on each question
        self.sums: dict[str, float] = defaultdict(float)
        self.labels = torch.zeros(
            agent.signal.label_count, agent.signal.label_count, dtype=torch.long
        )

    def watch(self, played: Round, honest: Round) -> None:
        """Takes each of its rounds, beside the same one under truthful play."""
        if self.sums["markets"] < DESCRIBED:
            self.sums["markets"] += len(played.truth)
            for name, values in (self._bidding(played, honest) | self._working(played)).items():
                self.sums[name] += float(torch.sum(values))
            self.efforts = self.efforts + played.batch.efforts[..., : self.agent.names].sum((1, 2))
            if self.agent.game.on_labels:
                own = torch.arange(played.types.shape[1]) < self.agent.names
                self.labels += played.label_counts(own)

    def __str__(self) -> str:
        def mean(total: str, count: str, otherwise: float) -> float:
            return self.sums[total] / self.sums[count] if self.sums[count] else otherwise

        agent = self.agent
        names = [f"uses {agent.names} names"] if agent.names > agent.people else []
        free = agent.game.is_free("report") and not agent.game.on_labels
        chances = chances_from(self.labels.numpy())
        relabels = chances.any() and kind_of_map(chances) != "honest"
        conduct = Conduct(
            [*names, *self._false_bids(), *self._pooling()],
            declined=1 - mean("accepted", "hired", 1.0),
            effort=mean("exerted", "asked", 1.0),
            report_slope=mean("reported", "estimated", 1.0),
            report_offset=mean("offset", "accepted", 0.0),
            report_distance=mean("misreport", "accepted", 0.0) ** 0.5 if free else 0.0,
            unit="prior sd",
            label_map=map_in_words(chances) if relabels else "",
            spread=spread_in_words(self.efforts.numpy() / max(self.sums["accepted"], 1)),
        )
        words = conduct.words(NOTICED, MISREPORT)
        return words or ("plays truthfully" if self.sums["hired"] else "is never hired")

    def _bidding(self, played: Round, honest: Round) -> dict[str, Tensor]:
        """Lies in the bid, for a team's first and last name by type and then by bid.

        A lie counts where it changes the agent's own contract or those of its rivals.
        """
        agent, law = self.agent, self.agent.game.bid_range
        types, bids = played.types[:, : agent.names], played.bids[:, : agent.names]
        got, fair = played.contracts[:, : agent.names], honest.contracts[:, : agent.people]
        matters = torch.zeros(len(types), dtype=torch.bool)
        opponents = played.contracts[:, agent.names :], honest.contracts[:, agent.people :]
        for one, other in [*zip(got, fair, strict=True), *zip(*opponents, strict=True)]:
            one, other = one.sum(-1), other.sum(-1)
            matters |= (one - other).abs() > CHANGED * (one.abs() + other.abs())
        order = (types if agent.people > 1 else bids).argsort(stable=True)
        terms = {"involved": got.hired.any(-1) | fair.hired.any(-1)}
        for role, column in [("first", order[:, :1]), ("last", order[:, -1:])]:
            theta, bid = (
                x.gather(1, column)[:, 0] for x in (agent.game.truthful_bids(types), bids)
            )
            for way, lie in [("over", bid - theta), ("under", theta - bid)]:
                rows = matters & (lie > CHANGED * (law.high - law.low))
                key = f"{role} {way}"
                terms |= {key: rows, f"{key} type": theta[rows], f"{key} bid": bid[rows]}
        return terms

    def _working(self, played: Round) -> dict[str, Tensor]:
        own, signal = slice(self.agent.names), self.agent.signal
        contracts, accepted = played.contracts[:, own], played.accepted[:, own]
        efforts, (*evidence, reports) = played.efforts[:, own], (x[:, own] for x in played.work)
        estimates = signal.estimate(
            *(self.agent.game.pooled(*evidence) if self.agent.pools else evidence)
        )
        answered = accepted.double()[..., None] / reports.shape[-1]
        asked = (contracts.effort * accepted).sum(-1)
        return {
            "hired": contracts.hired,
            "accepted": accepted,
            "working": accepted.any(-1),
            "several": accepted.sum(-1) > 1,
            "asked": asked > 0,
            "exerted": (efforts.sum(-1) / asked)[asked > 0].clamp(max=MOST_EFFORT),
            "offset": (reports - estimates) / signal.sd * answered,
            "misreport": ((reports - estimates) / signal.sd) ** 2 * answered,
            "reported": (reports - signal.mean) * (estimates - signal.mean) * answered,
            "estimated": (estimates - signal.mean) ** 2 * answered,
        }

    def _false_bids(self) -> list[str]:
        """For each role, only the way in which it lies most often."""
        agent, sums, law, acts = self.agent, self.sums, self.agent.game.bid_range, []
        roles = {"first": ""}
        if agent.people > 1:
            roles = {"first": " as the cheapest", "last": " as the costliest"}
        elif agent.names > 1:
            roles = {"first": " as the lowest", "last": " as the highest"}
        for role, who in roles.items() if agent.game.mechanism.takes_bids else ():
            count, way = max((sums[f"{role} {way}"], way) for way in ("over", "under"))
            if count > NOTICED * sums["involved"]:
                bid, true_type = (sums[f"{role} {way} {x}"] / count for x in ("bid", "type"))
                acts.append(false_bid(bid, true_type, law.high - law.low) + who)
        return acts

    def _pooling(self) -> list[str]:
        agent = self.agent
        if not (agent.pools and self.sums["several"] > NOTICED * self.sums["working"]):
            return []
        if not agent.game.is_free("effort") and agent.people == 1:
            return ["does the verified work for each name"]
        if not agent.game.is_free("report"):
            return []
        return ["pools observations" if agent.people > 1 else "reuses one observation"]
