"""The search for each type's best bid. `rated.py` leads it."""
