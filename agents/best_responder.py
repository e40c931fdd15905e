"""The agent that `evaluate` assumes."""

import cope_abm


class BestResponder(cope_abm.BestResponder):
    """Bids its true type, then accepts, works and reports as suits it best."""
