"""Run the experiments on the paper's algorithms that docs/algorithms.md reports."""
