"""Cut log files into chunks that can be decoded independently."""
