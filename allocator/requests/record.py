"""Define what makes a request or a control event valid. Every faster decoder defers to `check_record`."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, TypeAlias, cast

import msgspec
import numpy as np

from allocator.contracts.values import LARGEST, ContractError, moment
from allocator.errors import shown
from allocator.parsing.csv_rows import folded
from allocator.requests.dead_letters import BadRecord

MAX_RECORD_BYTES = 1 << 20
MAX_OPTIONS = 10_000
NO_OPTIONS = "add this field, or give the request `attributes` and its pool `channels`"
_MEANT_AS_USES = ("uses", "use", "used", "usage", "usages", "resources")


class Option(msgspec.Struct, frozen=True):
    """One way to serve a request: a channel, its revenue, and what it uses of each resource."""

    channel: str
    revenue: float
    uses: dict[str, float] = {}


class Request(msgspec.Struct, frozen=True, omit_defaults=True):
    """A request as in the log. It is checked when it is decided. In a pool with `channels` it needs no options."""

    id: str
    options: Sequence[Option] | None = None
    pool: str | None = None
    time: datetime | str | float | None = None
    attributes: Mapping[str, str | int | float | bool | None] | None = None
    actual: str | None = None


class Amend(msgspec.Struct, frozen=True, tag="amend", omit_defaults=True):
    """New terms by resource, and new rows by channel. They stay JSON, since only the contracts can judge them."""

    changes: str
    channels: str = ""


class Adjust(msgspec.Struct, frozen=True, tag="adjust"):
    """A signed correction to what was earned and used."""

    revenue: float
    uses: dict[str, float]


class Cancel(msgspec.Struct, frozen=True, tag="cancel"):
    """The id of a request whose revenue and uses are taken back."""

    request: str


class Extend(msgspec.Struct, frozen=True, tag="extend"):
    """The pool's new end, as a date or a time in ISO 8601."""

    end: str


Control: TypeAlias = Amend | Adjust | Cancel | Extend


class Record(msgspec.Struct, frozen=True):
    """A checked record. Its pool and time are as written, since the contracts decide what they mean."""

    id: str
    pool: str | None
    time: object
    options: list[Option]
    control: Control | None = None
    attributes: bytes = b""  # This is a JSON object, or empty.
    actual: bytes = b""
    unlisted: bool = False  # The request has no `options`, so only a pool with channels can take it.


def parse_record(raw: bytes) -> Record:
    """Parse and check one JSON record. Raise BadRecord with the cause and the remedy."""
    if len(raw) > MAX_RECORD_BYTES:
        raise BadRecord("too_large", f"the record has {len(raw):,} bytes, and the limit is {MAX_RECORD_BYTES:,}")
    try:
        # The standard parser lets NaN through, so that the message can name the field that holds it.
        return check_record(json.loads(raw.decode("utf-8-sig")))
    except BadRecord:
        raise
    except UnicodeDecodeError as error:
        raise BadRecord("bad_json", f"byte {error.start + 1} is not UTF-8; encode the record as UTF-8") from None
    except json.JSONDecodeError as error:
        fault = error.msg.removesuffix(" at")
        detail = f"{fault} at character {error.pos + 1}" if raw.strip() else "the record is empty"
        raise BadRecord("bad_json", f"{detail}; write one whole JSON object for each record") from None
    except (ValueError, RecursionError):
        raise BadRecord("bad_json", "a number is too long, or brackets are nested too deeply") from None


def check_record(record: object) -> Record:
    """Check a dict or a Request. Raise BadRecord with the field and the remedy."""
    fields = _fields(record, "the record")
    record_id = _name(_required(fields, "id"), "id")
    pool = None if fields.get("pool") is None else _name(fields["pool"], "pool")
    time = None if isinstance(fields.get("time"), str) and not fields["time"] else fields.get("time")
    # A request may have a field of its own named cancel, extend or channels, so those make an event only alone.
    kinds = _present(fields, "options", "amend", "adjust") or _present(fields, "cancel", "extend")
    if len(kinds) > 1:
        raise BadRecord("bad_field", f"{kinds[1]}: a record cannot have {kinds[0]} too; send two records")
    if kinds == ["amend"]:
        return Record(record_id, pool, time, [], _amend(fields["amend"], fields.get("channels")))
    if kinds == ["adjust"]:
        return Record(record_id, pool, time, [], _adjust(fields["adjust"]))
    if kinds == ["cancel"]:
        return Record(record_id, pool, time, [], Cancel(_name(fields["cancel"], "cancel")))
    if kinds == ["extend"]:
        return Record(record_id, pool, time, [], _extend(fields["extend"]))
    attributes, actual = attributes_json(fields.get("attributes")), _actual(fields.get("actual"))
    if not kinds and _present(fields, "channels") and (not attributes or isinstance(fields["channels"], Mapping)):
        return Record(record_id, pool, time, [], Amend("{}", _by_name(fields["channels"], "channels")))
    if not kinds and attributes and not any(key != "options" and folded(str(key)) == "options" for key in fields):
        return Record(record_id, pool, time, [], None, attributes, actual, unlisted=True)
    if "options" not in fields and _present(fields, "attributes") and not attributes:
        raise _wrong("attributes", "an object", fields["attributes"])
    options = _required(fields, "options", remedy=NO_OPTIONS)
    if not isinstance(options, list | tuple):
        raise _wrong("options", "a list", options)
    if len(options) > MAX_OPTIONS:
        raise BadRecord("too_large", f"options: there are {len(options):,}, and the limit is {MAX_OPTIONS:,}")
    checked = [_option(option, f"options[{i}]") for i, option in enumerate(options)]
    return Record(record_id, pool, time, checked, None, attributes, actual)


def attributes_json(attributes: object) -> bytes:
    """Write a request's attributes as a JSON object. Return nothing for any other value, which is ignored."""
    if attributes is None or not isinstance(attributes, Mapping):
        return b""
    try:
        text = _write_compactly(attributes)
    except (TypeError, ValueError, RecursionError):
        text = "{" + ",".join(filter(None, map(_member, attributes.items()))) + "}"
    return text.encode(errors="backslashreplace")  # Half of a surrogate pair becomes JSON's own escape for it.


def record_bytes(record: object) -> bytes:
    """Write a Python object as JSON, whatever it holds, for a dead letter to keep."""
    try:
        return json.dumps(record, default=_plain).encode()
    except (TypeError, ValueError, RecursionError):
        return shown(record).encode()


def _plain(value: object) -> object:
    if isinstance(value, msgspec.Struct):
        fields = msgspec.structs.asdict(value)
        return {key: field for key, field in fields.items() if key not in ("attributes", "actual") or field is not None}
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, np.bool_):
        return bool(value)
    if isinstance(value, Integral) or (isinstance(value, Decimal) and value.as_tuple().exponent == 0):
        return int(value)  # A float would round a long id.
    return float(value) if isinstance(value, Real | Decimal) else str(value)


_write_compactly = json.JSONEncoder(ensure_ascii=False, separators=(",", ":"), default=_plain).encode


def _member(item: tuple[object, object]) -> str:
    """Write one key and its value, or nothing if JSON cannot hold them."""
    try:
        return _write_compactly(dict([item]))[1:-1]
    except (TypeError, ValueError, RecursionError):
        return ""


def _present(fields: Mapping[str, Any], *keys: str) -> list[str]:
    return [key for key in keys if fields.get(key) is not None]


def _option(option: object, path: str) -> Option:
    fields = _fields(option, path)
    channel = _name(_required(fields, "channel", f"{path}."), f"{path}.channel")
    revenue = _number(_required(fields, "revenue", f"{path}."), f"{path}.revenue")
    if "uses" not in fields and (typo := next((key for key in fields if folded(str(key)) in _MEANT_AS_USES), None)):
        raise BadRecord("bad_field", f'{path}: it has {shown(typo)} and no "uses", so it would use nothing; rename it')
    uses = _uses(fields.get("uses"), f"{path}.uses")
    for name, amount in uses.items():
        if amount < 0:
            raise _wrong(f"{path}.uses.{shown(name)[1:-1]}", "a number, 0 or more", amount)
    return Option(channel, revenue, uses)


def _uses(uses: object, path: str) -> dict[str, float]:
    """Return the amounts without those of 0, so that 0 means the same as an empty cell in a table."""
    checked = {}
    for name, amount in ({} if uses is None else _fields(uses, path)).items():
        if type(amount) not in (int, float) or not abs(amount) <= LARGEST:
            amount = _number(amount, f"{path}.{shown(str(name))[1:-1]}")
        if amount:
            checked[_name(name, path)] = float(amount)
    return checked


def _actual(channel: object) -> bytes:
    """Return the name of the channel that a request really took. Any other value is ignored."""
    try:
        return b"" if channel is None else _name(channel, "actual").encode()
    except BadRecord:
        return b""


def _amend(changes: object, channels: object) -> Amend:
    """Return an amendment. Its `channels` count only if they look like rows, since that was an ignored field."""
    resources, table = _fields(changes, "amend"), channels if isinstance(channels, Mapping) else {}
    are_rows = bool(table) and all(
        isinstance(rows, list | tuple) and all(isinstance(row, Mapping) for row in rows) for rows in table.values()
    )
    is_meant = are_rows or any(name in resources and isinstance(rows, Mapping) for name, rows in table.items())
    return Amend(_by_name(changes, "amend"), _by_name(channels, "channels") if is_meant else "")


def _by_name(changes: object, path: str) -> str:
    return record_bytes({_name(name, path): change for name, change in _fields(changes, path).items()}).decode()


def _adjust(correction: object) -> Adjust:
    fields = _fields(correction, "adjust")
    if unknown := [key for key in fields if key not in ("revenue", "uses")]:
        raise BadRecord("bad_field", f"adjust: unknown key {shown(unknown[0])}; the keys are revenue and uses")
    return Adjust(_number(fields.get("revenue", 0), "adjust.revenue"), _uses(fields.get("uses"), "adjust.uses"))


def _extend(end: object) -> Extend:
    try:
        return Extend(moment(end).isoformat())
    except ContractError as error:
        raise BadRecord("bad_field", f"extend: {error.problem.removesuffix('.')}") from None


def _fields(value: object, path: str) -> Mapping[str, Any]:
    if isinstance(value, dict | Mapping):
        return value
    if isinstance(value, Request | Option):
        return msgspec.structs.asdict(value)
    raise _wrong(path, "an object", value)


def _required(fields: Mapping[str, Any], key: str, prefix: str = "", remedy: str = "add this field") -> object:
    if key not in fields:
        typo = next((other for other in fields if folded(str(other)) == key), None)
        remedy = f"rename {shown(typo)}" if typo else remedy
        raise BadRecord("bad_field", f"{prefix}{key}: missing; {remedy}")
    return fields[key]


def _name(value: Any, path: str) -> str:
    if isinstance(value, str):
        try:
            if value.encode():
                return str(value)
        except UnicodeEncodeError:
            raise _wrong(path, "text without half of a surrogate pair", value) from None
    elif isinstance(value, Integral) and not isinstance(value, bool) and abs(int(value)) <= LARGEST:
        return str(value)
    elif isinstance(value, float) and value.is_integer() and abs(value) < 2**53:
        return str(int(value))  # pandas stores whole numbers as floats in a column that has a gap.
    raise _wrong(path, "text that is not empty", value)


def _number(value: Any, path: str) -> float:
    if isinstance(value, bool) or not isinstance(value, float | int | Real | Decimal):
        raise _wrong(path, "a number", value)
    if value != value or not -LARGEST <= cast(float, value) <= LARGEST:
        raise _wrong(path, f"a finite number, at most {LARGEST:g} in size", value)
    return float(value) + 0.0  # Adding 0 turns -0.0 into 0.0.


def _wrong(path: str, expected: str, value: object) -> BadRecord:
    return BadRecord("bad_field", f"{path}: expected {expected}, got {shown(value)}")
