"""Work out all that depends on the log alone: deduplication, numbering, the clock, amendments and stage samples."""
