"""`run`: training, its verdict and its folder. `run.py` leads it."""
