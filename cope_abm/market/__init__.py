"""The Mesa model, the principal, and the base classes of bidders and policies."""

from cope_abm.runtime.imports import start_method_kept

with start_method_kept():  # these are the first to import Mesa
    from cope_abm.market.bidder import Bidder, Group
    from cope_abm.market.game import Game
    from cope_abm.market.model import Market
    from cope_abm.market.policy import Policy
    from cope_abm.market.round import Round

__all__ = ["Bidder", "Game", "Group", "Market", "Policy", "Round"]
