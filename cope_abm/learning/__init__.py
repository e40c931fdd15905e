"""Agents that learn their strategies by climbing their own payoff."""
