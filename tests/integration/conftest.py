"""Start one real broker for the whole run, when a test first asks for it."""

import itertools
from contextlib import closing

import pytest

_topic_numbers = itertools.count()


@pytest.fixture(scope="session")
def broker():
    """A test may stop or kill it, and must start it again."""
    from pipelines.kafka.settings import KafkaSettings
    from pipelines.kafka.topics import ensure_topic
    from pipelines.kafka.transactions import TransactionalWriter
    from services.kafka import Broker

    with Broker(secure=True) as running:
        # Kafka makes its own topics on first use, which not every client of the tests waits for.
        ensure_topic(settings := KafkaSettings(running.address), "first")
        with TransactionalWriter(settings, "first") as writer:
            writer.committed("first")
        yield running


@pytest.fixture(scope="session")
def kafka_settings(broker):
    """Give settings with the default client."""
    from pipelines.kafka.settings import KafkaSettings

    return KafkaSettings(broker.address)


@pytest.fixture(params=["kafka-python", "confluent-kafka"])
def kafka_client(request):
    """Run a test once with each client library."""
    return request.param


@pytest.fixture
def kafka(broker, kafka_client):
    """Give the broker's settings, once with each client library."""
    from pipelines.kafka.settings import KafkaSettings

    return KafkaSettings(broker.address, client=kafka_client)


@pytest.fixture
def admin(broker):
    from kafka import KafkaAdminClient

    with closing(KafkaAdminClient(bootstrap_servers=broker.address)) as client:
        yield client


@pytest.fixture(scope="session")
def new_topic(broker):
    """`new_topic(partitions=1)` creates an empty topic and gives its name."""
    from pipelines.kafka.settings import KafkaSettings
    from pipelines.kafka.topics import ensure_topic

    def create(partitions=1):
        name = f"topic-{next(_topic_numbers)}"
        ensure_topic(KafkaSettings(broker.address), name, partitions)
        return name

    return create


@pytest.fixture(scope="session")
def read_committed(broker):
    """`read_committed(topic)` gives the committed records so far, by partition and offset.

    It uses kafka-python's own consumer, not the project's reader. A commit shows a few ms after it returns,
    so `at_least` waits for that many records.
    """
    import time

    from kafka import KafkaConsumer, TopicPartition

    def read(topic, at_least=0):
        consumer = KafkaConsumer(
            bootstrap_servers=broker.address,
            isolation_level="read_committed",
            fetch_max_wait_ms=20,
            retry_backoff_ms=10,
        )
        try:
            partitions = [TopicPartition(topic, each) for each in consumer.partitions_for_topic(topic)]
            consumer.assign(partitions)
            consumer.seek_to_beginning()
            records = []
            deadline = time.monotonic() + 180
            while len(records) < at_least or any(
                consumer.position(each) < end for each, end in consumer.end_offsets(partitions).items()
            ):
                assert time.monotonic() < deadline, f"only {len(records)} records arrived in {topic}"
                records += itertools.chain.from_iterable(consumer.poll(50, max_records=100_000).values())
            return sorted(records, key=lambda record: (record.partition, record.offset))
        finally:
            consumer.close()

    return read
