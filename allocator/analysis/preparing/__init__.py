"""Turn an export of past decisions, a row for each request, into a log of the options that each request had."""
