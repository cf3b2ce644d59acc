"""The decisions: the ledger, the loop with its cap guard, and the assignments."""
