"""Measure contracts with dates of their own, on traffic that follows the day and the week."""
