"""Monte Carlo estimates of a play's payoff. `sample.py` makes them."""
