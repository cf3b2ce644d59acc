"""Measure horizons in time: months whose count is unknown, daily floors, and the forecast behind both."""
