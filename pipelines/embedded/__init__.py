"""Run the allocator in one process, without Beam: as a stream between Kafka topics, or as a replay."""
