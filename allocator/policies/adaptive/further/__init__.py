"""Steer toward the further terms: shares of another quantity, priorities and rebates."""
