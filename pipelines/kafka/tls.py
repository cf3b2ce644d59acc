"""Read the `ssl.*` client properties into PEM text, which both client libraries take."""

import re
import secrets
import ssl
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.serialization import pkcs12

from allocator.errors import InputError

_JKS_MAGIC = b"\xfe\xed\xfe\xed"
_PEM_BLOCK = re.compile(r"(-----BEGIN [A-Z0-9 ]+-----)([A-Za-z0-9+/=\s]+)(-----END [A-Z0-9 ]+-----)")
_PEM = serialization.Encoding.PEM


@dataclass(frozen=True, repr=False)
class Identity:
    """A client has a certificate `chain`, and a `key` that is encrypted under a `password` kept only in memory."""

    key: str
    password: str
    chain: str


@dataclass(frozen=True)
class Tls:
    """`trusted` holds the certificates that vouch for a broker. Without it, the system's are used."""

    trusted: str | None
    identity: Identity | None
    check_hostname: bool


def read_tls(properties: Mapping[str, str]) -> Tls:
    """Read and check the stores. They are told apart by their content, so `ssl.*.type` is not needed."""
    try:
        trusted = _trusted(properties)
    except InputError:
        raise
    except ValueError:
        raise InputError(
            "the truststore cannot be read. Give PEM certificates, or PKCS12 with the right ssl.truststore.password."
        ) from None
    check_hostname = properties.get("ssl.endpoint.identification.algorithm", "https") not in ("", "none")
    try:
        tls = Tls(trusted, _identity(properties), check_hostname)
        if tls.identity:
            tls_context(tls)  # OpenSSL checks that the key and the certificate belong together.
    except InputError:
        raise
    except (ValueError, TypeError, ssl.SSLError):
        raise InputError(
            "the keystore cannot be read. Give a key and its certificate, as PEM (with ssl.key.password if the key "
            "is encrypted) or as PKCS12 with the right ssl.keystore.password."
        ) from None
    return tls


def tls_context(tls: Tls) -> ssl.SSLContext:
    """Return the same settings as a context of Python's `ssl` module."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname = tls.check_hostname
    if tls.trusted:
        context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN  # As in Java, a trusted certificate need not be a root.
        context.load_verify_locations(cadata=tls.trusted)
    else:
        context.load_default_certs()
    if tls.identity:
        with tempfile.TemporaryDirectory() as folder:  # Python loads a key only from a file.
            path = Path(folder, "identity.pem")
            path.write_text(tls.identity.key + tls.identity.chain)
            context.load_cert_chain(path, password=tls.identity.password)
    return context


def _trusted(properties: Mapping[str, str]) -> str | None:
    store = _material(properties, "ssl.truststore.location", "ssl.truststore.certificates")
    if store is None:
        return None
    if b"-----BEGIN" in store:
        return _as_pem(x509.load_pem_x509_certificates(store))
    _, own, others = pkcs12.load_key_and_certificates(store, _password(properties, "ssl.truststore.password"))
    if not own and not others:
        raise ValueError("no certificate")
    return _as_pem([own, *others] if own else others)


def _identity(properties: Mapping[str, str]) -> Identity | None:
    chain = _material(properties, "ssl.certificate.location", "ssl.keystore.certificate.chain")
    store = _material(properties, "ssl.keystore.location", "ssl.keystore.key") or chain
    if store is None:
        return None
    if b"-----BEGIN" in store:
        password = _password(properties, "ssl.key.password") if b"ENCRYPTED" in store else None
        key = serialization.load_pem_private_key(store, password)
        certificates = x509.load_pem_x509_certificates(chain or store)
    else:
        stored, own, others = pkcs12.load_key_and_certificates(store, _password(properties, "ssl.keystore.password"))
        if stored is None or own is None:
            raise ValueError("no key with a certificate")
        key, certificates = stored, [own, *others]
    once = secrets.token_hex(32)
    encryption = serialization.BestAvailableEncryption(once.encode())
    encrypted = key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, encryption)
    return Identity(encrypted.decode(), once, _as_pem(certificates))


def _as_pem(certificates: Iterable[x509.Certificate]) -> str:
    return "".join(each.public_bytes(_PEM).decode() for each in certificates)


def _material(properties: Mapping[str, str], location: str, inline: str) -> bytes | None:
    """Return the content of the file that `location` names, or else the PEM text given under `inline`."""
    if properties.get(location):
        try:
            content = Path(properties[location]).read_bytes()
        except OSError as error:
            raise InputError(f"{location}: cannot read {properties[location]!r}: {error.strerror}.") from None
        if content.startswith(_JKS_MAGIC):
            raise InputError(
                f"{location}: JKS is not supported. Convert it with "
                "`keytool -importkeystore -srckeystore FILE -destkeystore FILE.p12 -deststoretype PKCS12`."
            )
        return content
    if properties.get(inline):
        # Continued lines have lost their line breaks.
        blocks = _PEM_BLOCK.findall(properties[inline])
        return "".join(f"{begin}\n{''.join(body.split())}\n{end}\n" for begin, body, end in blocks).encode() or b"?"
    return None


def _password(properties: Mapping[str, str], name: str) -> bytes | None:
    return properties.get(name, "").encode() or None
