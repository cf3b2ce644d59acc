"""Define the Beam metrics that a runner's console shows."""

from apache_beam.metrics import Metrics

NAMESPACE = "allocator"

REQUESTS = Metrics.counter(NAMESPACE, "requests")
ASSIGNED = Metrics.counter(NAMESPACE, "assigned")
DEAD_LETTERS = Metrics.counter(NAMESPACE, "dead_letters")
ESTIMATE_MILLISECONDS = Metrics.distribution(NAMESPACE, "estimate_milliseconds")
