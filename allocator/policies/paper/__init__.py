"""The four policies of the paper that docs/algorithms.md cites, with the programs and theorems behind them."""
