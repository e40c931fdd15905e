"""Real rounds: contracts for real bids, and payments for real reports."""
