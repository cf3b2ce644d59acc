"""Measure how near the default policy comes to the hindsight bound, compared with other methods."""
