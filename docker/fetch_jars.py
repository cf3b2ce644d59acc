"""Fetch Kafka and Flink while the image is built, so that its containers need no network."""

from pathlib import Path

from services import flink_java, jars, kafka
from services.flink import boot_binary

jars.fetch_jars("kafka", kafka.ARTIFACTS)
flink_java.java_command(0, Path(), ())
boot_binary()  # The image has a copy of it. Anywhere else this builds one.
