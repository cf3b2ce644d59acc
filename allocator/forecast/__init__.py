"""Forecast how many requests are still to come in a horizon in time."""
