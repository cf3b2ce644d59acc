"""Let options count in further rows of a program, beside those of their resources."""

import numpy as np

from allocator.kernels.compilation import Floats, Longs
from allocator.requests.options import Options, offsets


def option_of_use(options: Options) -> Longs:
    return np.repeat(np.arange(len(options.revenue)), np.diff(options.first_use))


def with_uses(options: Options, option: Longs, row: Longs, amount: Floats) -> Options:
    """Return the options with these further uses, which may be negative. One option's uses of a row are added up."""
    option, row = np.append(option_of_use(options), option), np.append(options.resource, row)
    rows = int(row.max(initial=0)) + 1
    cells, place = np.unique(option * rows + row, return_inverse=True)
    sums = np.bincount(place, np.append(options.amount, amount), len(cells)).astype(np.float64)
    cells, sums = cells[sums != 0], sums[sums != 0]
    first_use = offsets(np.bincount(cells // rows, minlength=len(options.revenue)))
    return options._replace(first_use=first_use, resource=(cells % rows).astype(np.int32), amount=sums)
