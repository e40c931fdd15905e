"""`tune`: the principal's search for the best values of some keys."""
