"""Turn the attributes of requests into options, by a pool's table of channels."""
