"""Whether a user's mechanism keeps the rules on which every result rests. They run once."""
