"""The audit's findings as sentences. No verdict depends on these modules."""
