"""The ACLs that the manual lists are enough, and a missing one is named."""

from contextlib import closing

import pytest
from kafka import KafkaAdminClient
from kafka.admin import ACL, ACLOperation, ACLPermissionType, ResourcePattern, ResourceType

from allocator.errors import AllocatorError
from pipelines.kafka.admin import Admin
from pipelines.kafka.client import Committed
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.topics import ensure_topic
from pipelines.kafka.transactions import TransactionalWriter
from pipelines.kafka.writer import Writer
from services.kafka import Broker

GRANTED = [
    (ACLOperation.READ, ResourceType.TOPIC, "input"),
    (ACLOperation.READ, ResourceType.GROUP, "group"),
    (ACLOperation.WRITE, ResourceType.TOPIC, "output"),
    (ACLOperation.WRITE, ResourceType.TOPIC, "narrow"),
    (ACLOperation.WRITE, ResourceType.TRANSACTIONAL_ID, "allocator-group"),
]


@pytest.fixture(scope="module")
def guarded():
    with Broker(secure=True, acls=True) as broker, closing(KafkaAdminClient(bootstrap_servers=broker.address)) as admin:
        user, allow = f"User:{broker.user}", ACLPermissionType.ALLOW
        admin.create_acls([ACL(user, "*", what, allow, ResourcePattern(kind, name)) for what, kind, name in GRANTED])
        admin.create_topics({"input": {}, "output": {}, "narrow": {"configs": {"max.message.bytes": "2000"}}})
        with Writer(KafkaSettings(broker.address)) as writer:
            writer.send("input", [(None, b"request")])
        (broker.folder / "client.properties").write_text(
            f"security.protocol=SASL_SSL\nsasl.mechanism=SCRAM-SHA-512\nssl.ca.location={broker.folder / 'ca.pem'}\n"
            f"sasl.username={broker.user}\nsasl.password={broker.password}\n"
        )
        yield broker


@pytest.fixture
def user(guarded, kafka_client):
    return KafkaSettings(guarded.scram_address, str(guarded.folder / "client.properties"), kafka_client)


def test_a_streams_round_needs_only_the_listed_acls(user):
    assert not ensure_topic(user, "output")
    with Reader(user, "input") as reader, TransactionalWriter(user, "group") as writer:
        (chunk,) = reader.poll(30)
        writer.send("output", [(b"pool", chunk.values[0])])
        writer.commit("input", {0: Committed(1, user.client)})
    with TransactionalWriter(user, "group") as writer:
        assert writer.committed("input") == {0: (1, user.client)}


def test_what_is_not_granted_is_named(user):
    with Reader(user, "output") as reader, pytest.raises(AllocatorError, match="denied access while reading topic"):
        reader.poll(30)
    with TransactionalWriter(user, "group") as writer, pytest.raises(AllocatorError, match="denied access while writ"):
        writer.send("input", [(None, b"value")])
    with Admin(user) as admin, pytest.raises(AllocatorError, match="denied access while reading the offsets"):
        admin.committed("another", "input")
    with pytest.raises(AllocatorError, match="denied access while starting to write"):
        TransactionalWriter(user, "another")


def test_a_low_size_limit_that_may_not_be_read_names_the_acl(user):
    with Writer(user) as writer, pytest.raises(AllocatorError, match="grant DescribeConfigs"):
        writer.send("narrow", [(None, bytes(5000))], lambda value: value[:100])
