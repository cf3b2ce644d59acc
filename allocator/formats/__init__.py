"""Log files, cut into chunks that can be decoded independently."""
