"""Questions asked before a run: whether the contracts can be kept, what each costs, and which policy to choose."""
