"""From bytes, dicts and tables to columnar blocks of requests."""
