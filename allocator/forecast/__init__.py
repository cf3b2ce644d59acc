"""The forecast of the traffic that is still to come."""
