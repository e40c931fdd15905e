"""What a deviator does, in words, from the rounds that it played."""

from collections import defaultdict

import torch
from torch import Tensor

from cope_abm.audit.words.deviation import amount
from cope_abm.market import Bidder, Round

DESCRIBED = 32_768  # markets, after which more would not change a word
CHANGED = 0.01  # share of the bid range that makes a lie, and of the deal that makes it matter
NOTICED = 0.03  # share of markets, contracts or effort, below which an act goes unmentioned
MISREPORT = 0.02  # the same in prior standard deviations
MOST_EFFORT = 20  # times the request, so that one tiny request does not make the whole mean


class Conduct:
    """Running sums over the rounds of a deviator who sits first. `str` gives the words."""

    def __init__(self, agent: Bidder) -> None:
        self.agent = agent
        self.sums: dict[str, float] = defaultdict(float)

    def add(self, played: Round, honest: Round) -> None:
        if self.sums["markets"] < DESCRIBED:
            self.sums["markets"] += len(played.truth)
            for name, values in (self._bidding(played, honest) | self._working(played)).items():
                self.sums[name] += float(torch.sum(values))

    def __str__(self) -> str:
        acts = [*self._bid_words(), *self._work_words(), *self._report_words()]
        if self.agent.names > self.agent.people:
            acts.insert(0, f"uses {self.agent.names} names")
        return "; ".join(acts) or ("plays truthfully" if self.sums["hired"] else "is never hired")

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
        efforts, reports = played.efforts[:, own], played.reports[:, own]
        estimates = signal.estimate(*self.agent.evidence(efforts, played.observations[:, own]))
        asked = (contracts.effort * accepted).sum(-1)
        return {
            "hired": contracts.hired,
            "accepted": accepted,
            "working": accepted.any(-1),
            "several": accepted.sum(-1) > 1,
            "asked": asked > 0,
            "exerted": (efforts.sum(-1) / asked)[asked > 0].clamp(max=MOST_EFFORT),
            "misreport": ((reports - estimates) / signal.sd) ** 2 * accepted,
            "reported": (reports - signal.mean) * (estimates - signal.mean) * accepted,
            "estimated": (estimates - signal.mean) ** 2 * accepted,
        }

    def _bid_words(self) -> list[str]:
        """For each role, only the way in which it lies most often."""
        agent, sums, law, acts = self.agent, self.sums, self.agent.game.bid_range, []
        roles = {"first": ""}
        if agent.people > 1:
            roles = {"first": "the cheapest ", "last": "the costliest "}
        elif agent.names > 1:
            roles = {"first": "the lowest ", "last": "the highest "}
        for role, who in roles.items() if agent.game.mechanism.takes_bids else ():
            count, way = max((sums[f"{role} {way}"], way) for way in ("over", "under"))
            if count > NOTICED * sums["involved"]:
                bid, theta = (
                    amount(sums[f"{role} {way} {x}"] / count, law.high - law.low)
                    for x in ("bid", "type")
                )
                acts.append(f"{who}{way}bids ({bid} for {theta})")
        return acts

    def _work_words(self) -> list[str]:
        agent, sums, acts = self.agent, self.sums, []
        if sums["accepted"] < (1 - NOTICED) * sums["hired"]:
            acts.append(f"declines {1 - sums['accepted'] / sums['hired']:.0%} of its contracts")
        if sums["asked"] and abs(sums["exerted"] / sums["asked"] - 1) > NOTICED:
            acts.append(f"exerts {sums['exerted'] / sums['asked']:.0%} of the requested effort")
        if agent.pools and sums["several"] > NOTICED * sums["working"]:
            if not agent.game.mechanism.verifies_work:
                acts.append("pools observations" if agent.people > 1 else "reuses one observation")
            elif agent.people == 1:
                acts.append("does the verified work for each name")
        return acts

    def _report_words(self) -> list[str]:
        sums = self.sums
        miss = (sums["misreport"] / sums["accepted"]) ** 0.5 if sums["accepted"] else 0.0
        if miss <= MISREPORT or self.agent.game.mechanism.verifies_work:
            return []
        slope = sums["reported"] / sums["estimated"] if sums["estimated"] else 1.0
        if abs(slope) < CHANGED:
            return ["reports nothing of what it saw"]
        if abs(slope - 1) > NOTICED:
            return [f"reports {slope:.2f} times as far from the prior mean as it believes"]
        return [f"misreports by {miss:.2g} prior sd"]
