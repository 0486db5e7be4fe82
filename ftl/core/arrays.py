"""Names for the NumPy arrays that carry a batch, and a few things done to many of them."""

from array import array
from typing import Any

import numpy as np

# NumPy would import this on the first `unique`, when no descriptor may be left.
import numpy.ma
from numpy.typing import NDArray

from ftl.core.units import BLOCK_BYTES

#: Block, slot, leaf, stream or segment numbers.
Numbers = NDArray[np.int64]
#: Map entries, one row each, or a column of them.
Entries = NDArray[np.uint32]
Floats = NDArray[np.float64]
Mask = NDArray[np.bool_]

NO_NUMBERS: Numbers = np.empty(0, np.int64)


def last_of_each(values: NDArray[Any]) -> tuple[Numbers, Numbers]:
    """For each distinct value in ascending order: where it last occurs, and how often."""
    order = values.argsort(kind="stable")
    ordered = values[order]
    last = np.ones(len(values), bool)
    np.not_equal(ordered[1:], ordered[:-1], out=last[:-1])
    ends = last.nonzero()[0]
    counts = ends + 1
    counts[1:] -= ends[:-1] + 1
    return order[ends], counts


def distinct(values: Numbers) -> Numbers:
    """`np.unique`, at a fraction of its fixed cost."""
    values = np.sort(values)
    return values if len(values) < 2 else values[np.append(True, values[1:] != values[:-1])]


def runs(ascending: NDArray[Any], step: int = 1) -> list[tuple[int, int]]:
    """Cut where neighbours are more than `step` apart. Gives each run's start and end index."""
    if not len(ascending):
        return []
    cuts = ((ascending[1:] - ascending[:-1] > step).nonzero()[0] + 1).tolist()
    return list(zip([0, *cuts], [*cuts, len(ascending)], strict=True))


def pop_many(stack: "array[int]", count: int) -> Numbers:
    rest = len(stack) - count
    numbers = np.frombuffer(stack[rest:], np.int64)[::-1].copy()
    del stack[rest:]
    return numbers


def byte_ranges(blocks: Numbers, size_bytes: int) -> list[tuple[int, int]]:
    """The offset and length of each run of these blocks, which rise."""
    spans = ((blocks.item(start) * BLOCK_BYTES, end - start) for start, end in runs(blocks))
    return [(offset, min(count * BLOCK_BYTES, size_bytes - offset)) for offset, count in spans]
