"""Read from and write to Kafka, through the public classes of kafka-python or confluent-kafka."""
