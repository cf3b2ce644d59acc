"""Follow the largest of a stream of values in such a way that a mistyped one cannot set a policy's scale."""

from allocator.kernels.compilation import inlined


class LargestThree:
    """The fields that `largest_believed` keeps. A policy's own class of fields extends this one."""

    largest: float
    second_largest: float
    third_largest: float


@inlined
def largest_believed(top: LargestThree, value: float, known: float, ratio: float) -> float:
    """Add a value, and return the largest so far that is at most `ratio` times the third largest.

    So a far larger value is believed from its third time on, and the result falls again if the first was an outlier.
    Until there are three values, the smallest stands in for the third. `known`, unless 0, is believed from the start.
    """
    if not top.largest:
        top.largest = top.second_largest = top.third_largest = known
    if value > top.third_largest:
        top.third_largest = min(value, top.second_largest)
        top.second_largest = max(min(value, top.largest), top.second_largest)
        top.largest = max(value, top.largest)
    limit = ratio * (top.third_largest or top.second_largest or top.largest)
    if top.largest <= limit:
        return top.largest
    return top.second_largest if top.second_largest <= limit else top.third_largest


@inlined
def bounded_sum(total: float, count: float, added: float, added_count: float, most: float) -> float:
    """Add to a sum of `count` values, so that neither the new ones nor all together have a mean above `most`."""
    return min(total + min(added, most * added_count), most * (count + added_count))
