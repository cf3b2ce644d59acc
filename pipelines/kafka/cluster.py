"""Requests to a cluster's brokers: routing, retries, and failures in the user's words."""

import logging
import re
import time
from collections.abc import Callable, Collection
from dataclasses import dataclass
from typing import Any, TypeVar
from uuid import UUID

from kafka import errors
from kafka.future import Future
from kafka.net.manager import KafkaConnectionManager
from kafka.net.selector import NetworkSelector
from kafka.protocol.metadata import CoordinatorType, FindCoordinatorRequest, MetadataRequest

from allocator.errors import AllocatorError, InputError
from pipelines.kafka.failures import RetryableError
from pipelines.kafka.settings import KafkaSettings

T = TypeVar("T")
Node = int | str

# How long an outage is waited out, in seconds. Longer rides out slower restarts, and reports a dead cluster later.
PATIENCE = 45.0
# A cluster that has never answered is more likely misnamed than restarting.
_FIRST_CONTACT_SECONDS = 6.0
_CONNECT_SECONDS = 4.0
_REQUEST_SECONDS = 20.0
# A new topic takes a moment to reach every broker's metadata.
_NEW_TOPIC_SECONDS = 1.5
# The first pauses are short because a coordinator turns away a transaction for a few ms after the one before.
_FIRST_PAUSE, _PAUSE_GROWTH, _LONGEST_PAUSE = 0.002, 1.4, 0.25
_LARGEST_RESPONSE = 128 << 20
_ROUTING_ERRORS = (
    errors.InvalidMetadataError,
    errors.NotCoordinatorError,
    errors.CoordinatorNotAvailableError,
    errors.NotControllerError,
    errors.RequestTimedOutError,
    errors.Cancelled,
)
_TOPIC_NAME = re.compile(r"(?!\.\.?$)[A-Za-z0-9._-]{1,249}")


@dataclass(frozen=True)
class Topic:
    id: UUID | None
    leaders: dict[int, int]

    def leader(self, partition: int) -> int:
        if self.leaders.get(partition, -1) < 0:
            raise errors.LeaderNotAvailableError(f"partition {partition}")
        return self.leaders[partition]


def check(code: int, detail: str | None = None) -> None:
    """Raise the error that a broker's response code stands for, if any."""
    if code:
        raise errors.for_code(code)(detail or "")


class _Connections(KafkaConnectionManager):
    """kafka-python drops bytes that arrive together with a hang-up, as the refusal of a login often does."""

    async def _build_transport(self, node: Any, timeout_at: float | None = None) -> Any:
        transport = await super()._build_transport(node, timeout_at)
        receive = transport._sock_recv

        def bytes_before_hang_up() -> tuple[bytes, Exception | None]:
            received, error = receive()
            return received, None if received else error

        transport._sock_recv = bytes_before_hang_up
        return transport


class Cluster:
    """Connections for one thread at a time. Requests raise kafka-python's errors, so make them inside `retry`."""

    def __init__(self, settings: KafkaSettings, patience: float = PATIENCE) -> None:
        # kafka-python logs each retry as an error, and at DEBUG the bytes of a login.
        if (library_log := logging.getLogger("kafka")).level == logging.NOTSET:
            library_log.setLevel(logging.CRITICAL)
        arguments = settings.client_arguments()
        self._settings = settings
        self._patience = patience
        self._network = NetworkSelector()
        self._manager = _Connections(
            self._network,
            **arguments,
            reconnect_backoff_ms=0,
            request_timeout_ms=1000 * min(_REQUEST_SECONDS, max(patience, _CONNECT_SECONDS)),
            receive_message_max_bytes=_LARGEST_RESPONSE,
        )
        self._topics: dict[str, Topic] = {}
        self._coordinators: dict[tuple[int, str], Node] = {}
        self._contact = 0
        self._answered = False
        self._failing_since: float | None = None

    def close(self) -> None:
        self._manager.close()
        self._network.close()

    def retry(self, action: Callable[[], T], subject: str, give_way: Callable[[], T | None] = lambda: None) -> T:
        """Repeat `action` through passing failures. Between tries, a result from `give_way` is returned instead."""
        pause = _FIRST_PAUSE
        while True:
            tried_at = time.monotonic()
            try:
                result = action()
            except errors.KafkaError as error:
                self._failing_since = self._failing_since or tried_at
                patience = self._patience if self._answered else min(self._patience, _FIRST_CONTACT_SECONDS)
                passing = error.retriable and "CERTIFICATE" not in str(error)
                if not passing or time.monotonic() - self._failing_since > patience:
                    self._failing_since = None
                    raise self._explain(error, subject) from None
                if isinstance(error, _ROUTING_ERRORS):
                    self._topics.clear()
                    self._coordinators.clear()
                    self._contact += 1
            else:
                self._failing_since = None
                return result
            time.sleep(pause)
            pause = min(pause * _PAUSE_GROWTH, _LONGEST_PAUSE)
            if (instead := give_way()) is not None:
                return instead

    def send(self, node: Node, request: Any) -> Future:
        if self._manager.cluster.broker_metadata(node) is None:
            raise errors.StaleMetadata(f"broker {node} has left the cluster")
        connection = self._manager.get_connection(node, 1000 * _CONNECT_SECONDS, refresh_metadata_on_err=False)
        if not connection.init_future.is_done:
            self._network.poll(1000 * _CONNECT_SECONDS, connection.init_future)
            if not connection.init_future.is_done:  # kafka-python sets no limit on a TLS handshake
                connection.close(errors.KafkaConnectionError("no answer"))
                raise errors.KafkaConnectionError("no answer")
        if connection.init_future.failed():
            raise connection.init_future.exception
        return connection.send_request(request)

    def wait_for_any(self, responses: Collection[Future]) -> None:
        """Each request ends by itself, with a response or a time-out."""
        while not any(response.is_done for response in responses):
            self._network.poll(1000)

    def result(self, response: Future) -> Any:
        self.wait_for_any([response])
        if response.failed():
            raise response.exception
        return response.value

    def ask(self, node: Node, request: Any) -> Any:
        return self.result(self.send(node, request))

    def metadata(self, topics: Collection[str] = ()) -> Any:
        for name in topics:
            if not _TOPIC_NAME.fullmatch(name):
                raise InputError(f"{name!r} cannot name a topic. Use up to 249 letters, digits, '.', '_' and '-'.")
        wanted = [MetadataRequest.MetadataRequestTopic(name=name) for name in topics]
        response = self._ask_anyone(MetadataRequest(topics=wanted, allow_auto_topic_creation=False))
        if not response.brokers:
            raise errors.LeaderNotAvailableError("no broker is ready")
        self._manager.cluster.update_metadata(response)
        return response

    def topic(self, name: str, *, refresh: bool = False) -> Topic:
        if refresh or name not in self._topics:
            deadline = time.monotonic() + _NEW_TOPIC_SECONDS
            while (found := self.metadata([name]).topics[0]).error_code == errors.UnknownTopicOrPartitionError.errno:
                if time.monotonic() > deadline:
                    raise AllocatorError(
                        f"Topic {name!r} does not exist at {self._settings.brokers}. Check its name, or create it."
                    )
                time.sleep(_LONGEST_PAUSE)
            check(found.error_code)
            leaders = {each.partition_index: each.leader_id for each in found.partitions}
            self._topics[name] = Topic(found.topic_id, dict(sorted(leaders.items())))
        return self._topics[name]

    def coordinator(self, kind: CoordinatorType, key: str) -> Node:
        if (kind, key) not in self._coordinators:
            found = self._ask_anyone(FindCoordinatorRequest(key=key, key_type=kind.value, max_version=3))
            check(found.error_code)
            self._coordinators[kind, key] = self._manager.cluster.add_coordinator(found, kind, key)
        return self._coordinators[kind, key]

    def _ask_anyone(self, request: Any) -> Any:
        known = self._manager.cluster.bootstrap_brokers() + self._manager.cluster.brokers()
        response = self.ask(known[self._contact % len(known)].node_id, request)
        self._answered = True
        return response

    def _explain(self, error: errors.KafkaError, subject: str) -> AllocatorError:
        kafka = f"Kafka at {self._settings.brokers}"
        config = self._settings.config_file or "a --kafka-config file"
        detail = " ".join(str(error).split()).rstrip(":.")
        if isinstance(error, errors.SaslAuthenticationFailedError):
            return AllocatorError(f"{kafka} refused the login. Check the user name and password in {config}.")
        if isinstance(error, errors.UnsupportedSaslMechanismError | errors.IllegalSaslStateError):
            return AllocatorError(
                f"{kafka} does not offer this kind of login. Check security.protocol and sasl.mechanism in {config}."
            )
        if untrusted := re.search(r"certificate verify failed: (.*?)\.? \(", detail):
            return AllocatorError(
                f"The certificate of {kafka} is not trusted ({untrusted[1]}). "
                f"Check the broker's name, and ssl.truststore.location in {config}."
            )
        if "CERTIFICATE" in detail:
            return AllocatorError(f"{kafka} needs a client certificate that it trusts. Check the keystore in {config}.")
        if isinstance(error, errors.AuthorizationError):
            return AllocatorError(f"{kafka} denied access while {subject} ({detail}). Grant it in the cluster's ACLs.")
        if not self._answered:
            return AllocatorError(
                f"Cannot reach {kafka} ({detail}). Check --brokers, that the broker is running, "
                f"and that security.protocol in {config} matches its listener."
            )
        if error.retriable:
            return RetryableError(
                f"{kafka} was unavailable for {self._patience:g} s while {subject} ({detail}). "
                "Check the brokers, and that their advertised.listeners can be reached from here."
            )
        return AllocatorError(f"{kafka} refused a request while {subject} ({detail}).")
