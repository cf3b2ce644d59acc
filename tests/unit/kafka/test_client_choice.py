import sys

import pytest

from allocator.errors import InputError
from pipelines.kafka.confluent_client import CONFLUENT_KAFKA
from pipelines.kafka.kafka_python_client import KAFKA_PYTHON
from pipelines.kafka.libraries import client_library


def test_confluent_kafka_is_the_default_where_it_is_installed():
    assert client_library(None) is client_library("confluent-kafka") is CONFLUENT_KAFKA
    assert client_library("kafka-python") is KAFKA_PYTHON


def test_without_confluent_kafka_the_default_is_kafka_python_and_asking_for_it_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "confluent_kafka", None)
    assert client_library(None) is KAFKA_PYTHON
    with pytest.raises(InputError, match=r"not installed.*\[fast\]"):
        client_library("confluent-kafka")
