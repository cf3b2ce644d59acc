"""Fixtures for both tiers: an S3 server and free ports on loopback."""

import logging
import socket
import uuid

import pytest

from allocator.formats.files import AnyFiles
from allocator.formats.s3_options import S3Options


@pytest.fixture(scope="session")
def s3_server():
    from moto.server import ThreadedMotoServer

    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    yield "http://{}:{}".format(*server.get_host_and_port())
    server.stop()


@pytest.fixture(scope="session")
def s3_variables(s3_server):
    """Return made-up keys and the server's address, so that no client looks for either elsewhere."""
    return {
        "AWS_ACCESS_KEY_ID": "made-up",
        "AWS_SECRET_ACCESS_KEY": "made-up",
        "AWS_DEFAULT_REGION": "us-east-1",
        "AWS_ENDPOINT_URL": s3_server,
        "AWS_ENDPOINT_URL_S3": "",
        "AWS_EC2_METADATA_DISABLED": "true",
        "NO_PROXY": "127.0.0.1",
    }


class Bucket:
    """A new bucket, reached through boto3 so that it checks the product from outside."""

    def __init__(self):
        import boto3

        self._client, self._name = boto3.session.Session().client("s3"), uuid.uuid4().hex
        self._client.create_bucket(Bucket=self._name)
        self.url = f"s3://{self._name}"

    def put(self, key, content):
        self._client.put_object(Bucket=self._name, Key=key, Body=content)
        return f"{self.url}/{key}"

    def get(self, key):
        return self._client.get_object(Bucket=self._name, Key=key)["Body"].read()

    def listing(self):
        return {each["Key"] for each in self._client.list_objects_v2(Bucket=self._name).get("Contents", ())}


@pytest.fixture
def bucket(s3_variables, monkeypatch):
    for name, value in s3_variables.items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(AnyFiles, "default_s3_options", S3Options())
    return Bucket()


@pytest.fixture
def free_port():
    def find():
        with socket.create_server(("127.0.0.1", 0)) as server:
            return server.getsockname()[1]

    return find
