"""Hold the resources' contracts in one structured array, which is the form that kernels and the LP read."""

import math
from collections.abc import Iterable
from datetime import tzinfo
from typing import TypeVar, cast

import numpy as np

from allocator.contracts.pool import span_of
from allocator.contracts.resource import Limit, Resource, amount_and_share
from allocator.kernels.structured_arrays import StructuredArray, dtype_of, field_names

Array = TypeVar("Array", bound=np.ndarray)


class Terms:
    """One resource's contract as numbers. Over n requests its floor is floor + floor_share × n, and so is its cap.

    A floor or cap that is "N% of NAME" or has `per` is left out here. `FurtherTerms` has those.
    """

    floor: float
    floor_share: float
    cap: float  # It is infinite where there is no cap.
    cap_share: float
    max_use: float  # It is 0 where the contract does not give it.
    penalty: float  # It is infinite for a floor that must be met at any cost.
    opens: float  # The resource's dates are in microseconds since 1970, and infinite where they are not given.
    closes: float
    paced: bool
    paused: bool
    prorated: bool  # In a window that dates cut short, the floor is in proportion to the time.


class LimitTerms(Terms):
    """One further limit's terms for a whole window. It has its resource's dates and `max_use`."""

    owner: int  # This is the resource's column.
    calendar: int  # This is a place in `Contracts.calendars`.


TermsArray = StructuredArray[Terms]
TERMS = field_names(Terms)


def terms_of(resources: Iterable[tuple[Resource, bool]], zone: tzinfo, *, prorated: bool = False) -> TermsArray:
    """Return the terms of each pair of a resource and whether it is paused."""
    rows = [(*numbers_of(each, each, zone), each.pacing is not None, paused, prorated) for each, paused in resources]
    return cast(TermsArray, np.array(rows, dtype_of(Terms)))


def numbers_of(limit: Resource | Limit, resource: Resource, zone: tzinfo) -> tuple[float, ...]:
    """Return the fields of `Terms` from `floor` to `closes`, for a resource's own limit or a further one."""
    # To miss a floor that has a rebate costs only the rebate.
    usual_penalty = 0.0 if limit is resource and resource.rebate is not None else math.inf
    return (
        *amount_and_share(limit.floor, 0.0),
        *amount_and_share(None if isinstance(limit, Limit) and limit.per else limit.cap, math.inf),
        resource.max_use or 0.0,
        usual_penalty if limit.penalty is None else limit.penalty,
        *span_of(resource, zone),
    )


def floors_over(terms: TermsArray, requests: float | np.ndarray) -> np.ndarray:
    """Return each floor as an amount, for a horizon of this many requests."""
    return terms["floor"] + terms["floor_share"] * requests


def caps_over(terms: TermsArray, requests: float | np.ndarray) -> np.ndarray:
    """Return each cap as an amount, for a horizon of this many requests."""
    return terms["cap"] + terms["cap_share"] * requests


def zero_padded(array: Array, length: int) -> Array:
    """Return the array extended to `length` with zeros, as when an amendment has added resources."""
    if len(array) == length:
        return array
    longer = np.zeros(length, array.dtype)
    longer[: len(array)] = array
    return cast(Array, longer)


class _Room(np.ndarray):
    """The memory behind an array that `grown` has returned, which no other array uses."""


def grown(array: Array, length: int) -> Array:
    """Return what `zero_padded` does, with room to grow further in place. The old array must not be used again."""
    if len(array) == length:
        return array
    room = array.base
    if not isinstance(room, _Room) or len(room) < length:
        room = _Room(length + len(array) // 8, array.dtype)
        room[: len(array)] = array
    room[len(array) : length] = 0
    return cast(Array, np.ndarray(length, array.dtype, room))
