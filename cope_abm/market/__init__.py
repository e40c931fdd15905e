"""The game, and the Mesa model that plays it. CONTRIBUTING.md shows how the parts fit."""

from cope_abm.runtime.imports import start_method_kept

with start_method_kept():  # these are the first to import Mesa
    from cope_abm.market.bidder import Bidder, Group
    from cope_abm.market.game import Game
    from cope_abm.market.model import Lineup, Market
    from cope_abm.market.policy import Policy
    from cope_abm.market.round import Round

__all__ = ["Bidder", "Game", "Group", "Lineup", "Market", "Policy", "Round"]
