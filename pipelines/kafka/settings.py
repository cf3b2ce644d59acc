"""Where the brokers are and how to log in to them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from allocator.errors import InputError
from allocator.parsing.encodings import wide_encoding
from pipelines.kafka.properties import parse_properties, unescape
from pipelines.kafka.tls import tls_context

_PROTOCOLS = ("PLAINTEXT", "SSL", "SASL_PLAINTEXT", "SASL_SSL")
_MECHANISMS = ("PLAIN", "SCRAM-SHA-256", "SCRAM-SHA-512")
_NAMES = (
    "client.id",
    "security.protocol",
    "sasl.mechanism",
    "sasl.jaas.config",
    "sasl.username",
    "sasl.password",
    "ssl.endpoint.identification.algorithm",
    "ssl.truststore.location",
    "ssl.truststore.password",
    "ssl.truststore.certificates",
    "ssl.keystore.location",
    "ssl.keystore.password",
    "ssl.keystore.key",
    "ssl.keystore.certificate.chain",
    "ssl.key.password",
    "ssl.certificate.location",
)
_LIBRDKAFKA_NAMES = {
    "sasl.mechanisms": "sasl.mechanism",
    "ssl.ca.location": "ssl.truststore.location",
    "ssl.ca.pem": "ssl.truststore.certificates",
    "ssl.key.location": "ssl.keystore.location",
    "ssl.key.pem": "ssl.keystore.key",
    "ssl.certificate.pem": "ssl.keystore.certificate.chain",
}
# The file is shared with other tools, so unknown names are ignored. One this like a known name is a slip instead.
_SLIP_LIKENESS = 0.92
_MOST_BYTES = 1 << 20
_ADDRESS = re.compile(r"(?:\w+://)?(?:\[[0-9a-fA-F:.]+\]|(?:[\w-]{1,63}\.)*[\w-]{1,63}\.?)(?::(\d{1,5}))?", re.ASCII)
_JAAS_OPTION = re.compile(r"""(\w+)\s*=\s*(?:"((?:\\.|[^"\\])*)"|'((?:\\.|[^'\\])*)'|([^\s;]+))""")


@dataclass(frozen=True)
class KafkaSettings:
    """Brokers as `host:port,...`, and the path of a `client.properties` file.

    It holds no secret, so it may travel in a pipeline. The file is read wherever a client is made.
    """

    brokers: str
    config_file: str | None = None

    def __post_init__(self) -> None:
        for address in self.brokers.split(","):
            match = _ADDRESS.fullmatch(address.strip())
            if not match or not 0 < int(match[1] or 9092) < 65536:
                raise InputError("--brokers: expected host:port, or several with commas, such as 127.0.0.1:9092.")

    def client_arguments(self) -> dict[str, Any]:
        """Keyword arguments for any kafka-python client. They may hold a password: never log them."""
        arguments = {"bootstrap_servers": [each.strip() for each in self.brokers.split(",")], "client_id": "allocator"}
        if self.config_file is None:
            return arguments
        try:
            return arguments | _arguments(_read(Path(self.config_file)))
        except InputError as error:
            raise InputError(f"{self.config_file}: {error}") from None


def _read(path: Path) -> dict[str, str]:
    try:
        with path.open("rb") as file:
            content = file.read(_MOST_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read it: {error.strerror}. Check --kafka-config.") from None
    if len(content) > _MOST_BYTES:
        raise InputError("it is over 1 MiB, so it is no client.properties file. Check --kafka-config.")
    try:
        text = content.decode(wide_encoding(content) or "utf-8").removeprefix("\ufeff")
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    properties = {}
    for line, spelling, value in parse_properties(text):
        name = _LIBRDKAFKA_NAMES.get(spelling, spelling)
        if name in _NAMES:
            properties[name] = value
        elif near := get_close_matches(name.lower().replace("_", "."), _NAMES, n=1, cutoff=_SLIP_LIKENESS):
            # No text of the file is quoted: any of it may be a secret.
            raise InputError(f"line {line}: unknown setting. Did you mean {near[0]!r}?")
    if "security.protocol" not in properties:
        # Kafka's default is PLAINTEXT, which is never what a file with a login, or a keystore given by mistake, means.
        if any(name.startswith(("sasl.", "ssl.")) for name in properties):
            raise InputError("it has sasl or ssl settings, but no security.protocol. Add one, such as SASL_SSL.")
        if "\0" in text or "-----BEGIN" in text:
            raise InputError("it is a key or a certificate, and no client.properties file. Name it in one.")
    return properties


def _arguments(properties: Mapping[str, str]) -> dict[str, Any]:
    protocol = _choice(properties.get("security.protocol", "PLAINTEXT"), "security.protocol", _PROTOCOLS)
    arguments: dict[str, Any] = {"security_protocol": protocol}
    if "client.id" in properties:
        arguments["client_id"] = properties["client.id"]
    if protocol.endswith("SSL"):
        arguments["ssl_context"] = tls_context(properties)
    if protocol.startswith("SASL"):
        mechanism = _choice(properties.get("sasl.mechanism", ""), "sasl.mechanism", _MECHANISMS)
        user, password = _login(properties)
        if mechanism != "PLAIN":
            user = user.replace("=", "=3D").replace(",", "=2C")  # RFC 5802, which kafka-python leaves to us
        arguments |= {"sasl_mechanism": mechanism, "sasl_plain_username": user, "sasl_plain_password": password}
    return arguments


def _choice(value: str, name: str, choices: tuple[str, ...]) -> str:
    if value.upper() not in choices:
        raise InputError(f"{name} must be one of {', '.join(choices)}, without quotes.")
    return value.upper()


def _login(properties: Mapping[str, str]) -> tuple[str, str]:
    options = _JAAS_OPTION.findall(properties.get("sasl.jaas.config", ""))
    jaas = {name: unescape("".join(value)) for name, *value in options}
    user, password = (properties.get(f"sasl.{name}") or jaas.get(name) for name in ("username", "password"))
    if not user or not password:
        raise InputError(
            'SASL needs a login. Give username="..." and password="..." in sasl.jaas.config, '
            "or set sasl.username and sasl.password."
        )
    return user, password
