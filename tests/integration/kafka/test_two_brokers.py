import time
from contextlib import closing

import pytest
from kafka import KafkaAdminClient

from pipelines.kafka.client import Committed
from pipelines.kafka.reader import Reader
from pipelines.kafka.transactions import TransactionalWriter
from services.kafka import Broker


@pytest.fixture
def second(broker, admin):
    with Broker(joining=broker) as joined:
        yield joined
    # Until the controller misses it, a dead broker is still given new topics' partitions, which then have no leader.
    while sum(not each["is_fenced"] for each in admin.describe_cluster()["brokers"]) > 1:
        time.sleep(0.1)


def test_clients_follow_a_partition_to_its_new_leader(second, kafka):
    topic = f"replicated-{kafka.client}"
    messages = [(b"%d" % (number % 10), b"%d" % number) for number in range(600)]
    received = {0: [], 1: []}

    def pass_on(some):
        writer.send(topic, some)
        writer.commit(topic, {0: Committed(1)})
        wanted = sum(map(len, received.values())) + len(some)
        while sum(map(len, received.values())) < wanted:
            chunks = reader.poll(60)
            assert chunks
            for chunk in chunks:
                received[chunk.partition] += chunk.values

    with closing(KafkaAdminClient(bootstrap_servers=second.address)) as knowing_both:
        knowing_both.create_topics({topic: {"assignments": {0: [1, 2], 1: [2, 1]}}})
    with TransactionalWriter(kafka, topic) as writer, Reader(kafka, topic) as reader:
        pass_on(messages[:200])
        pass_on(messages[200:400])
        second.kill()
        pass_on(messages[400:])

    assert sorted(int(value) for values in received.values() for value in values) == list(range(600))
    assert all(values and values == sorted(values, key=int) for values in received.values())
