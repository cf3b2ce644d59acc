"""Store state as named byte strings, called parts: in whole snapshots, or in journals of changes."""
