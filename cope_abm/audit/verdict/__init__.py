"""From measured gains to a verdict, and the checks that stand beside it."""
