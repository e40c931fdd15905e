"""Short searches that propose deviations. None judges, so a mistake only misses a gain."""
