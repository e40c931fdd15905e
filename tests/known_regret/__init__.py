"""Seeded mechanisms whose regret is known without the audit, to examine the audit on.

`case(seed)` draws one. Each family is a mechanism as a user would write it, with the public API
alone, beside a NumPy calculation of what truthful play earns and what the best deviation earns.
"""

import numpy as np

from known_regret import (
    auctions,
    events,
    labels,
    lots,
    menus,
    peers,
    preferences,
    scores,
    steps,
    tasks,
)
from known_regret.world import Case, World

# Each family with its number of cases in a hundred. Those that are slow to audit get few.
FAMILIES = {
    "quadratic score": (scores.quadratic, 6),
    "absolute or pinball score": (scores.pinball, 5),
    "biased score": (scores.biased, 4),
    "exponential score": (scores.exponential, 4),
    "log score": (scores.logarithmic, 3),
    "asymmetric score": (scores.asymmetric, 3),
    "bullseye": (steps.bullseye, 6),
    "staircase": (steps.staircase, 3),
    "round tip": (steps.round_tip, 5),
    "spot check": (lots.spot_check, 5),
    "lottery ticket": (lots.lottery_ticket, 3),
    "risk aversion": (preferences.risk_averse, 3),
    "payment floor": (preferences.floored, 3),
    "take it or leave it": (tasks.take_it, 5),
    "tiers": (tasks.tiers, 8),
    "random price": (auctions.random_price, 4),
    "random shortlist": (auctions.random_shortlist, 3),
    "auction": (auctions.sealed_bid, 7),
    "marked-up auction": (auctions.marked_up, 3),
    "all-pay": (auctions.all_pay, 3),
    "menu": (menus.menu, 3),
    "COPE respelled": (menus.cope_respelled, 3),
    "contest": (peers.contest, 1),
    "relative score": (peers.relative_score, 2),
    "output agreement": (peers.output_agreement, 2),
    "rare truth": (peers.rare_truth, 2),
    "COPE with peers": (peers.cope_with_peers, 1),
}
# A series of its own, in ten, for reports that are not numbers.
SIGNAL_FAMILIES = {
    "score for an event": (events.event_score, 3),
    "output agreement on labels": (labels.output_agreement, 1),
    "peer truth serum": (labels.peer_truth_serum, 1),
    "correlated agreement": (labels.correlated_agreement, 2),
    "gold questions": (labels.gold_questions, 1),
    "pass mark": (labels.pass_mark, 1),
    "squared agreement": (labels.squared_agreement, 1),
}
NEVER_TRUTHFUL = {"contest"}
MOST_DRAWS = 200


def case(seed, family=None, truthful=None, families=FAMILIES):
    """The case of this seed. The seed also picks the family and the form, unless they are given.

    Parameters are drawn again until the regret lies well to one side of the audit's tolerance.
    """
    rng = np.random.default_rng(seed)
    earlier = seed  # cases of this family, whose two forms alternate
    if family is None:
        # The families take turns, so that any run of seeds holds about the right share of each.
        turns = [((n + 0.5) / w, name, n) for name, (_, w) in families.items() for n in range(w)]
        rounds, turn = divmod(seed, len(turns))
        _, family, number = sorted(turns)[turn]
        earlier = rounds * families[family][1] + number
    if truthful is None:
        truthful = (
            earlier + list(families).index(family)
        ) % 2 == 1 and family not in NEVER_TRUTHFUL
    for _ in range(MOST_DRAWS):
        known = families[family][0](World(rng), truthful)
        if known.clearly_truthful if truthful else known.clearly_manipulable:
            return Case(seed, family, truthful, known)
    raise RuntimeError(f"no clear case of '{family}' for seed {seed}")
