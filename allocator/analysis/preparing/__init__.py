"""From an export of what happened, a row for each request, to a log of what could have."""
