"""Made-up markets and fault injection, which the tests and the benchmarks share."""
