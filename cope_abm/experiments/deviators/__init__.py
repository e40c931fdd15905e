"""`stress`: single deviators and teams, set on a truthful crowd."""
