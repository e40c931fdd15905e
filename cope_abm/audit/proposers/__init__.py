"""Short searches that propose deviations. None of them judges: a mistake here only misses a gain."""
