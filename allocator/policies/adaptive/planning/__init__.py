"""Plan the rest of a horizon in time on a forecast of its requests, and steer along that plan."""
