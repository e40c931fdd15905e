"""A learner that does not know the rules."""

from cope_abm import BanditLearner


class Bandit(BanditLearner):
    """Learns from its own realised payoffs alone, with no gradient through the mechanism."""
