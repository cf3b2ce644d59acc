"""The allocator between two Kafka topics, and logs into a topic."""
