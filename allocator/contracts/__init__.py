"""Define pools and their resources' contracts, and read them from files."""
