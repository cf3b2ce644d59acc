"""Hold the resources' contracts in one structured array, which is the form that kernels and the LP read."""

import math
from collections.abc import Iterable
from datetime import tzinfo
from typing import TypeVar, cast

import numpy as np

from allocator.contracts.pool import span_of
from allocator.contracts.resource import Resource, amount_and_share
from allocator.kernels.structured_arrays import StructuredArray, dtype_of

Array = TypeVar("Array", bound=np.ndarray)


class Terms:
    """One resource's contract as numbers. Over n requests its floor is floor + floor_share × n, and so is its cap."""

    floor: float
    floor_share: float
    cap: float  # It is infinite where there is no cap.
    cap_share: float
    max_use: float  # It is 0 where the contract does not give it.
    penalty: float  # It is infinite for a floor that must be met at any cost.
    daily_cap: float
    opens: float  # The resource's dates are in microseconds since 1970, and infinite where they are not given.
    closes: float
    paced: bool
    paused: bool


TermsArray = StructuredArray[Terms]


def terms_of(resources: Iterable[tuple[Resource, bool]], zone: tzinfo) -> TermsArray:
    """Return the terms of each pair of a resource and whether it is paused."""
    rows = [
        (
            *amount_and_share(resource.floor, 0.0),
            *amount_and_share(resource.cap, math.inf),
            resource.max_use or 0.0,
            math.inf if resource.penalty is None else resource.penalty,
            math.inf if resource.daily_cap is None else resource.daily_cap,
            *span_of(resource, zone),
            resource.pacing is not None,
            paused,
        )
        for resource, paused in resources
    ]
    return cast(TermsArray, np.array(rows, dtype_of(Terms)))


def floors_over(terms: TermsArray, requests: float) -> np.ndarray:
    """Return each floor as an amount, for a horizon of this many requests."""
    return terms["floor"] + terms["floor_share"] * requests


def caps_over(terms: TermsArray, requests: float) -> np.ndarray:
    """Return each cap as an amount, for a horizon of this many requests."""
    return terms["cap"] + terms["cap_share"] * requests


def in_force(terms: TermsArray, opens: float, closes: float) -> TermsArray:
    """Return the terms that hold in one horizon. A resource whose dates lie outside it has no floor there."""
    terms, outside = terms.copy(), (terms["closes"] <= opens) | (terms["opens"] >= closes)
    terms["floor"][outside] = terms["floor_share"][outside] = 0
    return terms


def zero_padded(array: Array, length: int) -> Array:
    """Return the array extended to `length` with zeros, as when an amendment has added resources."""
    if len(array) == length:
        return array
    longer = np.zeros(length, array.dtype)
    longer[: len(array)] = array
    return cast(Array, longer)
