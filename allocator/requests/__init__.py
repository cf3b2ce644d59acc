"""Decode bytes, dicts and tables into columnar blocks of requests."""
