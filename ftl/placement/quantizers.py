"""Ways to cut the range of segment hotness into groups.

Each takes the segments' values, sorted, and the last centres, and returns as many new centres and
the bounds between them. All are in rising order.
"""

from collections.abc import Callable

import numpy as np

from ftl.core.arrays import Floats

Quantizer = Callable[[Floats, Floats], tuple[Floats, Floats]]

_ROUNDS = 3


def midpoints(values: Floats) -> Floats:
    return (values[1:] + values[:-1]) / 2


def iterative(values: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Up to three rounds of k-means, from the last centres."""
    for _ in range(_ROUNDS):
        groups = midpoints(centres).searchsorted(values)
        counts = np.bincount(groups, minlength=len(centres))
        means = np.bincount(groups, values, len(centres)) / np.maximum(counts, 1)
        if not counts.all():
            # A centre that no segment is nearest to would be lost for good. It takes over the
            # segment that is served worst.
            worst = np.abs(values - means[groups]).argmax()
            means = np.where(counts, means, centres)
            means[counts.argmin()] = values[worst]
            means.sort()
        if np.array_equal(means, centres):
            break
        centres = means
    return centres, midpoints(centres)


def equi_width(values: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Groups that span equal parts of the range."""
    edges = np.linspace(values[0], values[-1], len(centres) + 1)
    return midpoints(edges), edges[1:-1]


def equi_height(values: Floats, centres: Floats) -> tuple[Floats, Floats]:
    """Groups of equally many segments."""
    halves = 2 * len(centres)
    points = values[np.arange(1, halves) * len(values) // halves]
    return points[::2], points[1::2]


QUANTIZERS: dict[str, Quantizer] = {
    "iterative": iterative,
    "equi-width": equi_width,
    "equi-height": equi_height,
}
