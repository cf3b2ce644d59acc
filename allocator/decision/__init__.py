"""Make the decisions: the ledger, the decision loop with its cap guard, and the assignments that come out."""
