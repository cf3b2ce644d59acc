"""Run real Kafka, Flink and Prism for tests, benchmarks and first tries. This folder is not installed."""
