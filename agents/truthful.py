"""The play that COPE asks for."""

from cope_abm import Bidder


class Truthful(Bidder):
    """Bids its type, accepts, exerts the requested effort and reports its Bayes estimate."""
