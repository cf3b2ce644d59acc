"""Analyse a pool and a log offline: the hindsight optimum, the paper's guarantees, `check` and `prepare`."""
