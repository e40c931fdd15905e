"""The judge: searches for profitable deviations, and measures outcomes. It trains nothing."""
