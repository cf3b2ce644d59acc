"""The steps of the graph: decode, sequence, estimate, decide."""
