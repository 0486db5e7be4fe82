"""Synthetic write workloads, as arrays of block numbers.

The same seed gives the same blocks. Nothing is stored per block: Zipf ranks are drawn by rejection
and scattered by arithmetic, so memory and speed do not depend on the volume's size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import NDArray

from nbdseq.traces.fields import shown
from nbdseq.traces.requests import TraceError

Blocks = NDArray[np.int64]

BATCH_BLOCKS = 1 << 16
_PATTERNS = ("uniform", "sequential", "zipf")
_USAGE = "use uniform, sequential or zipf:THETA, as in zipf:1.0 or zipf:1.0,shift=2,static=50%"
_SCATTER_ROUNDS = 4


@dataclass(frozen=True)
class Workload:
    pattern: str
    theta: float = 0.0
    """Under Zipf, the block of rank k is written in proportion to k ** -theta."""
    shift_passes: float | None = None
    """How often the Zipf ranks are scattered anew."""
    static_share: float = 0.0
    """The share of the volume, at its end, that is never rewritten."""

    def __post_init__(self) -> None:
        if self.pattern not in _PATTERNS:
            raise TraceError(f"unknown workload {shown(self.pattern)}: {_USAGE}")
        if not 0 <= self.theta < math.inf:
            raise TraceError(f"Zipf's theta must be a number of 0 or more, not {self.theta:g}")
        if self.shift_passes is not None:
            if self.pattern != "zipf":
                raise TraceError(f"shift needs zipf: {self.pattern} has no hot blocks to move")
            if not 0 < self.shift_passes < math.inf:
                raise TraceError(f"shift must be above 0 passes, not {self.shift_passes:g}")
        if not 0 <= self.static_share < 1:
            raise TraceError(
                f"static must be from 0% to below 100%, not {100 * self.static_share:g}%"
            )

    @classmethod
    def parse(cls, text: str) -> Self:
        """Read `PATTERN[:THETA][,shift=PASSES][,static=SHARE]`."""
        first, *options = (part.strip() for part in text.lower().split(","))
        pattern, colon, theta = first.partition(":")
        if pattern not in _PATTERNS or bool(colon) != (pattern == "zipf"):
            raise TraceError(f"unknown workload {shown(text)}: {_USAGE}")
        values: dict[str, float] = {}
        for option in options:
            name, _, value = option.partition("=")
            if name not in ("shift", "static"):
                raise TraceError(f"unknown workload option {shown(option)}: {_USAGE}")
            if name in values:
                raise TraceError(f"the workload gives {name} twice")
            percent = name == "static" and value.endswith("%")
            values[name] = _number(value[:-1], name) / 100 if percent else _number(value, name)
        exponent = _number(theta, "theta") if colon else 0.0
        return cls(pattern, exponent, values.get("shift"), values.get("static", 0.0))

    def batches(self, volume_blocks: int, passes: float, seed: int = 0) -> Iterator[Blocks]:
        """`passes` times `volume_blocks` block numbers. The first fill is not included."""
        if volume_blocks < 1:
            raise TraceError("a workload needs a volume of one block or more")
        if not 0 <= passes < math.inf:
            raise TraceError(f"passes must be a number of 0 or more, not {passes:g}")
        if seed < 0:
            raise TraceError(f"the seed must be 0 or more, not {seed}")
        return self._generate(volume_blocks, round(passes * volume_blocks), seed)

    def _generate(self, volume_blocks: int, total: int, seed: int) -> Iterator[Blocks]:
        random = np.random.default_rng(seed)
        active = max(1, round(volume_blocks * (1 - self.static_share)))
        phase = total
        if self.shift_passes is not None:
            phase = round(min(total, self.shift_passes * volume_blocks))
        phase = max(1, phase)
        for start in range(0, total, phase):
            seeds = random.integers(1 << 64, size=(_SCATTER_ROUNDS, 2), dtype=np.uint64)
            end = min(start + phase, total)
            for done in range(start, end, BATCH_BLOCKS):
                count = min(BATCH_BLOCKS, end - done)
                if self.pattern == "sequential":
                    yield np.arange(done, done + count, dtype=np.int64) % active
                elif self.pattern == "uniform":
                    yield random.integers(active, size=count, dtype=np.int64)
                else:
                    yield scatter(zipf_ranks(random, self.theta, active, count), active, seeds)


def _number(text: str, name: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise TraceError(f"{name} {shown(text)} is not a number: {_USAGE}") from None


def zipf_ranks(random: np.random.Generator, theta: float, ranks: int, count: int) -> Blocks:
    """Draw exactly from the Zipf law over `ranks` ranks, the hottest being 0.

    The method is that of "Rejection-inversion to generate variates from monotone discrete
    distributions": pick a point under the curve x ** -theta, and keep it if it falls within the
    nearest rank's own weight. NumPy's `zipf` is unbounded and needs theta above 1.
    """
    power = 1 - theta

    def area(x: NDArray[np.float64]) -> NDArray[np.float64]:
        result: NDArray[np.float64] = np.expm1(power * np.log(x)) / power if power else np.log(x)
        return result

    drawn = []
    with np.errstate(divide="ignore", over="ignore", under="ignore"):
        low, high = area(np.array([1.5, ranks + 0.5]))
        while count:
            points = random.uniform(low - 1, high, count)
            logs = np.log1p(np.maximum(power * points, -1)) / power if power else points
            nearest = np.clip(np.rint(np.exp(logs)), 1, ranks)
            drawn.append(nearest[points >= area(nearest + 0.5) - nearest**-theta])
            count -= len(drawn[-1])
    return np.concatenate(drawn).astype(np.int64) - 1


def scatter(ranks: Blocks, blocks: int, seeds: NDArray[np.uint64]) -> Blocks:
    """Apply the permutation of `range(blocks)` that `seeds` select.

    Each step is reversible on the enclosing power of two. A value that lands past the end is
    permuted again until it is inside, which keeps the whole a permutation.
    """
    bits = max(1, (blocks - 1).bit_length())
    mask, fold = np.uint64((1 << bits) - 1), np.uint64((bits + 1) // 2)
    result = ranks.astype(np.uint64)
    outside = np.arange(len(result))
    while len(outside):
        values = result[outside]
        for factor, term in seeds:
            values = (values * (factor | np.uint64(1)) + term) & mask
            values ^= values >> fold
        result[outside] = values
        outside = outside[values >= blocks]
    return result.astype(np.int64)
