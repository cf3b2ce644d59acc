"""Simple policies that the others are compared with."""
