"""What a run leaves behind: where each contract stands, the hindsight bound and the run folder."""
