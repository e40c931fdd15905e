"""`evaluate`: the mean outcomes of truthful bids followed by best responses."""
