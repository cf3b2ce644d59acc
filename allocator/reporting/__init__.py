"""Write and read a run's results: the run folder, its summary and its HTML report."""
