"""Read columns of numbers that are written for people: put them in plain form, and notice a mix of currencies."""

from collections.abc import Collection

import numpy as np
import pyarrow
import pyarrow.compute as pc

from allocator.parsing.numbers import (
    CURRENCY_SIGNS,
    AmbiguousNumberError,
    Currencies,
    DecimalMark,
    plain_number,
    written_float,
)
from allocator.requests.columns import ROUNDED_ATTRIBUTE, contiguous, flags, id_texts, is_text, without_dictionary

_SIGN = f"[{CURRENCY_SIGNS}]"
_SIGNED = rf"^[^\pL{CURRENCY_SIGNS}]*{_SIGN}[^\pL{CURRENCY_SIGNS}]*$"
_SIGNS_LAST_BYTES = [sign.encode()[-1:] for sign in CURRENCY_SIGNS]
_LIKE_A_NUMBER = (
    rf"^[-+−( \p{{Zs}}{CURRENCY_SIGNS}]*[.,]?\d[\d.,'’\p{{Zs}}]*([eE][-+]?\d+)?[-%)\p{{Zs}}{CURRENCY_SIGNS}]*$"
)
_PLAIN = {".": r"^-?\d+(\.\d+)?$", ",": r"^-?\d+$", "": r"^-?\d+$"}
_DECIMAL_COMMA = r"^-?\d+,\d+$"


def with_plain_numbers(
    column: pyarrow.Array, mark: DecimalMark, kept: Collection[str]
) -> tuple[pyarrow.Array, dict[int, str]]:
    """Return the column with 3,2 as 3.2 and 93% as 0.93, and what is wrong in each row whose number is ambiguous.

    A cell stays as it is if it is no number or is among the `kept` texts.
    """
    if not is_text(texts := without_dictionary(column)):
        return column, {}
    fancy = flags(pc.match_substring_regex(texts, _LIKE_A_NUMBER))
    if fancy.any():
        fancy &= ~flags(pc.match_substring_regex(texts, f"{_PLAIN[mark]}|{ROUNDED_ATTRIBUTE}"))
    if kept and fancy.any():
        fancy &= ~flags(pc.is_in(texts, pyarrow.array(list(kept), texts.type)))
    if mark == "," and fancy.any():
        simple = fancy & flags(pc.match_substring_regex(texts, _DECIMAL_COMMA))
        texts, fancy = pc.if_else(simple, pc.replace_substring(texts, ",", "."), texts), fancy & ~simple
    if not fancy.any():
        return texts, {}
    distinct = texts.filter(fancy).dictionary_encode()
    plain, problems = zip(*(_plain(text, mark) for text in distinct.dictionary.to_pylist()), strict=True)
    faults = {}
    if any(problems):
        codes = zip(np.flatnonzero(fancy).tolist(), distinct.indices.to_pylist(), strict=True)
        faults = {row: problems[code] for row, code in codes if problems[code]}
    replacements = pyarrow.array(plain, texts.type).take(distinct.indices)
    return pc.replace_with_mask(texts, pyarrow.array(fancy), replacements), faults


def _plain(text: str, mark: DecimalMark) -> tuple[str, str]:
    try:
        plain = plain_number(text, mark) or text
    except AmbiguousNumberError as error:
        return text, str(error)
    number = written_float(text, mark) if plain.endswith(("%", ".")) else None
    return plain if number is None else repr(number), ""


def mixed_currencies(
    table: pyarrow.Table, places: Collection[int], pool: int | None, seen: Currencies
) -> dict[int, tuple[int, str]]:
    """Return the first row with a second currency, and its fault, for each such column. Each pool has its own."""
    mixed: dict[int, tuple[int, str]] = {}
    for place in places:
        column = without_dictionary(contiguous(table.column(place)))
        if not is_text(column) or not any(map(id_texts(column).data.__contains__, _SIGNS_LAST_BYTES)):
            continue
        rows = np.flatnonzero(flags(pc.match_substring_regex(column, _SIGNED)))
        cells = column.take(rows).cast(pyarrow.string())
        pools = id_texts(pyarrow.nulls(len(rows)) if pool is None else contiguous(table.column(pool)).take(rows))
        # Cells that differ only in their digits have the same sign, so one of them stands for all.
        shapes = pc.binary_join_element_wise(pools.to_arrow(), pc.replace_substring_regex(cells, r"\d", "0"), " ")
        for at in np.unique(shapes.dictionary_encode().indices.to_numpy(), return_index=True)[1].tolist():
            if fault := seen.fault(f"{place} {pools[at]!r}", cells[at].as_py()):
                mixed.setdefault(place, (int(rows[at]), fault))
    return mixed
