import logging
import socket
import subprocess
import traceback
from logging.handlers import BufferingHandler

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from allocator.errors import AllocatorError
from pipelines.kafka import admin
from pipelines.kafka.client import Committed
from pipelines.kafka.reader import Reader
from pipelines.kafka.settings import KafkaSettings
from pipelines.kafka.transactions import TransactionalWriter
from pipelines.kafka.writer import Writer
from services.certificates import write_certificates

SECRET = "hunter2-secret"


@pytest.fixture
def configured(tmp_path, kafka_client):
    def settings(address, *lines):
        path = tmp_path / "client.properties"
        path.write_text("\n".join(lines))
        return KafkaSettings(address, str(path), kafka_client)

    return settings


@pytest.fixture
def hasty(monkeypatch):
    monkeypatch.setattr(admin, "ATTEMPT_SECONDS", 2)


def scram(broker, password=None):
    return [
        "security.protocol=SASL_SSL",
        "sasl.mechanism=SCRAM-SHA-512",
        "sasl.jaas.config=org.apache.kafka.common.security.scram.ScramLoginModule required \\",
        f'    username="{broker.user}" password="{password or broker.password}";',
        f"ssl.truststore.location={broker.folder / 'ca.pem'}",
    ]


@pytest.fixture
def failure(capfd):
    """`failure(settings)` returns the one line that a failed connection gives, and checks that nothing else is said."""

    def connect(settings):
        with pytest.raises(AllocatorError) as caught:
            Writer(settings)
        assert capfd.readouterr() == ("", "")
        assert [each for each in logged.buffer if "kafka" in each.name or SECRET in each.getMessage()] == []
        assert SECRET not in "".join(traceback.format_exception(caught.value)) + repr(vars(settings))
        assert "\n" not in str(caught.value)
        return str(caught.value)

    root, logged = logging.getLogger(), BufferingHandler(capacity=10_000)
    level = root.level
    root.addHandler(logged)
    root.setLevel(logging.DEBUG)
    yield connect
    root.removeHandler(logged)
    root.setLevel(level)


def test_messages_pass_over_tls_with_scram(broker, configured, new_topic):
    settings, topic = configured(broker.scram_address, *scram(broker)), new_topic()
    values = [b"%01000d" % number for number in range(1500)]
    with TransactionalWriter(settings, topic) as writer:
        writer.send(topic, [(None, value) for value in values])
        writer.commit(topic, {0: Committed(1)})
    with Reader(settings, topic) as reader:
        assert [value for chunk in reader.read_until({0: 1500}) for value in chunk.values] == values


@pytest.mark.parametrize("form", ["pem", "pkcs12", "inline", "librdkafka"])
def test_stores_are_read_in_each_form(broker, configured, new_topic, tmp_path, form):
    ca, client = broker.folder / "ca.pem", broker.folder / "client.pem"
    key = serialization.load_pem_private_key(client.read_bytes(), None)
    sealing = serialization.BestAvailableEncryption(SECRET.encode())
    keys, trust = tmp_path / "keys", tmp_path / "trust"
    if form == "pem":
        lines = [f"ssl.truststore.location={ca}", f"ssl.keystore.location={client}", "ssl.keystore.type=PEM"]
    elif form == "pkcs12":
        certificate = x509.load_pem_x509_certificate(client.read_bytes())
        keys.write_bytes(pkcs12.serialize_key_and_certificates(b"client", key, certificate, None, sealing))
        keytool = ["keytool", "-importcert", "-noprompt", "-file", ca, "-keystore", trust, "-storepass", SECRET]
        subprocess.run(keytool, check=True, capture_output=True)
        lines = [f"ssl.truststore.location={trust}", f"ssl.truststore.password={SECRET}"]
        lines += [f"ssl.keystore.location={keys}", f"ssl.keystore.password={SECRET}"]
    elif form == "inline":
        inline = {"truststore.certificates": ca, "keystore.key": client, "keystore.certificate.chain": client}
        lines = [f"ssl.{name}=" + " \\\n".join(path.read_text().splitlines()) for name, path in inline.items()]
    else:
        keys.write_bytes(key.private_bytes(serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, sealing))
        lines = [f"ssl.ca.location={ca}", f"ssl.certificate.location={client}"]
        lines += [f"ssl.key.location={keys}", f"ssl.key.password={SECRET}"]
    with Reader(configured(broker.mutual_tls_address, "security.protocol=ssl", *lines), new_topic()) as reader:
        assert reader.end_offsets() == {0: 0}


def test_a_wrong_password_is_one_line(broker, configured, failure, hasty):
    assert "refused the login" in failure(configured(broker.scram_address, *scram(broker, SECRET)))


def test_a_mechanism_that_the_broker_lacks_is_one_line(broker, configured, failure, hasty):
    settings = configured(broker.scram_address, *scram(broker, SECRET), "sasl.mechanism=PLAIN")
    assert "sasl.mechanism" in failure(settings)


def test_an_untrusted_certificate_is_one_line(broker, configured, failure, hasty, tmp_path):
    write_certificates(tmp_path)
    settings = configured(broker.scram_address, *scram(broker), f"ssl.truststore.location={tmp_path / 'ca.pem'}")
    assert "not trusted" in failure(settings)


def test_the_brokers_name_is_checked_unless_that_is_turned_off(broker, configured, failure, new_topic):
    address = broker.scram_address.replace("127.0.0.1", "localhost")
    assert "Check the broker's name" in failure(configured(address, *scram(broker)))
    with Reader(configured(address, *scram(broker), "ssl.endpoint.identification.algorithm="), new_topic()) as reader:
        assert reader.positions == {0: 0}


def test_a_missing_client_certificate_is_one_line(broker, configured, failure, hasty):
    lines = ["security.protocol=SSL", f"ssl.truststore.location={broker.folder / 'ca.pem'}"]
    assert "needs a client certificate" in failure(configured(broker.mutual_tls_address, *lines))


def test_the_systems_certificates_are_trusted_by_default(broker, configured, new_topic, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(broker.folder / "ca.pem"))
    with Reader(configured(broker.scram_address, *scram(broker)[:-1]), new_topic()) as reader:
        assert reader.positions == {0: 0}


def test_the_wrong_protocol_for_a_listener_is_one_line(broker, configured, failure, hasty):
    assert "security.protocol" in failure(configured(broker.scram_address))
    assert "security.protocol" in failure(configured(broker.address, *scram(broker)))
    no_login = configured(broker.scram_address, *scram(broker), "security.protocol=SSL")
    assert "security.protocol" in failure(no_login)


@pytest.mark.parametrize(("listening", "protocol"), [(False, "PLAINTEXT"), (True, "PLAINTEXT"), (True, "SSL")])
def test_a_broker_that_is_absent_or_silent_is_one_line(configured, failure, hasty, listening, protocol):
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        if listening:
            port.listen()
        address = f"127.0.0.1:{port.getsockname()[1]}"
        assert f"Cannot reach Kafka at {address}" in failure(configured(address, f"security.protocol={protocol}"))


def test_one_dead_address_among_the_brokers_does_no_harm(broker, configured, new_topic):
    topic = new_topic()
    with socket.socket() as port:
        port.bind(("127.0.0.1", 0))
        for _ in range(6):  # The addresses are tried in random order.
            with Reader(configured(f"127.0.0.1:{port.getsockname()[1]}, {broker.address}"), topic) as reader:
                assert reader.positions == {0: 0}
