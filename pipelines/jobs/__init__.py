"""The stream on a cluster, such as Flink or Dataflow, where the runner keeps the state."""
