"""The agent that the main experiment trains."""

from cope_abm import GradientLearner


class Learner(GradientLearner):
    """Learns its bid, acceptance, effort and report together, from a random start."""
