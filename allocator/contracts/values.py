"""Check the values that contracts hold. Each reader returns the plain form, or raises what it expected."""

import math
import re
from collections.abc import Callable, Collection, Mapping
from datetime import UTC, date, datetime, time, timedelta, tzinfo
from typing import Any

from allocator.contracts.key_hints import key_hint
from allocator.errors import InputError, shown

LARGEST = 1e100  # Amounts up to this size can be added and multiplied without overflow.
EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
MICROSECOND = timedelta(microseconds=1)

_SHARE = re.compile(r"(\d+\.?\d*|\.\d+)\s*%(?:\s*(?i:of)\s+(.+))?", re.DOTALL)
_NUMBER = re.compile(r"(\d+|[1-9]\d{0,2}(,\d{3})+)(\.\d+)?")


class ContractError(InputError):
    """A mistake at a path of keys. The readers of files put the file and the line in front."""

    def __init__(self, path: tuple[str, ...], problem: str) -> None:
        super().__init__(path, problem)
        self.path, self.problem = path, problem

    def __str__(self) -> str:
        keys = (key if re.fullmatch(r"[\w-]+", key) else shown(key) for key in self.path)
        return f"{'.'.join(keys)}: {self.problem}" if self.path else self.problem

    def under(self, *keys: str) -> "ContractError":
        return ContractError((*keys, *self.path), self.problem)


def expected(what: str, value: object) -> ContractError:
    return ContractError((), f"expected {what}, got {shown(value)}.")


def read_fields(owner: object, readers: Mapping[str, Callable[[Any], object]], required: Collection[str] = ()) -> None:
    """Replace each field of a frozen dataclass by its plain form. One that is not `required` may be None."""
    for key, read in readers.items():
        if (value := getattr(owner, key)) is not None or key in required:
            try:
                object.__setattr__(owner, key, read(value))
            except ContractError as error:
                raise error.under(key) from None


def known_keys(table: object, keys: Collection[str]) -> dict[str, Any]:
    """Return the table as a dict. Raise ContractError at a key that is not among `keys`."""
    if not isinstance(table, Mapping):
        raise expected(f"a table with keys among {', '.join(keys)}", table)
    for key in table:
        if key not in keys:
            hint = key_hint(str(key), keys) or f" The keys are {', '.join(keys)}."
            raise ContractError((str(key),), f"unknown key.{hint}")
    return dict(table)


def amount(value: Any, what: str = "a number, 0 or more") -> float:
    if isinstance(value, str) and _NUMBER.fullmatch(value.strip()):
        value = float(value.replace(",", ""))
    if isinstance(value, bool | str) or not hasattr(value, "__float__") or not 0 <= value <= LARGEST:
        raise expected(what, value)
    return float(value)


def positive(value: object) -> float:
    if (number := amount(value, "a number above 0")) == 0:
        raise expected("a number above 0", value)
    return number


def fraction(value: object) -> float:
    if not 0 < (number := amount(value, "a number between 0 and 1")) < 1:
        raise expected("a number between 0 and 1", value)
    return number


def count(value: object, least: int = 0) -> int:
    what = f"a whole number, {least} or more"
    number = amount(value, what)
    if not number.is_integer() or not least <= number <= 2**53:
        raise expected(what, value)
    return int(number)


def amount_or_share(value: object) -> float | str:
    if isinstance(value, str) and (share := _SHARE.fullmatch(value.strip())):
        amount(float(share[1]))
        return f"{share[1]}% of {share[2]}" if share[2] else f"{share[1]}%"
    return amount(value, 'an amount, 0 or more, or a share such as "7%" or "7% of NAME"')


def limit(value: object) -> float | str | None:
    """Return an amount or a share, or None for infinity, which means no limit."""
    return None if isinstance(value, float) and value == math.inf else amount_or_share(value)


def flag(value: object) -> bool:
    if not isinstance(value, bool):
        raise expected("true or false, without quotes", value)
    return value


def text(value: object) -> str:
    if not isinstance(value, str) or not value:
        raise expected("text in quotes", value)
    return value


def one_of(*choices: str) -> Callable[[object], str]:
    def read(value: object) -> str:
        if not isinstance(value, str) or (choice := value.strip().lower()) not in choices:
            raise expected(" or ".join(f'"{choice}"' for choice in choices), value)
        return choice

    return read


period = one_of("hour", "day", "week", "month", "quarter", "year")


def moment(value: object) -> date:
    """Return a bare date, or a datetime with or without an offset."""
    found = value
    if isinstance(value, str):
        try:
            written = value.strip()
            found = (date if len(written) <= len("2026-03-08") else datetime).fromisoformat(written)
        except ValueError:
            pass
    if not isinstance(found, date) or not 1900 <= found.year < 2200:
        raise expected("a date such as 2026-03-08, or a time such as 2026-03-08T14:00:00Z", value)
    return found


def instant(when: date, zone: tzinfo, *, closing: bool = False) -> int:
    """Return microseconds since 1970. A time with no offset is in `zone`; a bare closing date includes its day."""
    if not isinstance(when, datetime):
        when = datetime.combine(when + timedelta(days=closing), time())
    return ((when if when.tzinfo else when.replace(tzinfo=zone)) - EPOCH) // MICROSECOND
