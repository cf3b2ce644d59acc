"""Check contracts before a run: whether they can all be kept, and what each one costs."""
