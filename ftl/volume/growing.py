"""From the size that a user asks for to the geometry that the volume grows into."""

import math
from bisect import bisect_left
from fractions import Fraction

from ftl.core.errors import NoRoomError, VolumeError
from ftl.core.units import MIB, format_size
from ftl.engine.layout import Progress
from ftl.format.geometry import MIN_SEGMENT_BYTES, Geometry
from ftl.layouts.log.budget import Budget
from ftl.layouts.log.growth import Growth, refuse_fixed
from ftl.volume.create_options import DEFAULT_SPARE, TINY_BYTES, segments_for

#: Working segments for each open one, with which the cleaner is sure to find garbage.
_SEGMENTS_PER_HEAD = 2


async def grow_to(growth: Growth, size_bytes: int, progress: Progress = lambda *_: None) -> None:
    """`progress` is called on a worker."""
    before: list[Geometry] = []

    def larger(now: Geometry) -> Geometry:
        before.append(now)
        return geometry_for(now, size_bytes, growth.has_parity)

    try:
        await growth.grow(larger, progress)
    except NoRoomError as error:
        most = _most_mebibytes(before[0], size_bytes, error.size_bytes, growth.has_parity)
        advice = f", or give --size {most}M" if most * MIB > before[0].size_bytes else ""
        raise VolumeError(f"{error}; enlarge the device first{advice}") from None


def geometry_for(now: Geometry, size_bytes: int, parity: bool = False) -> Geometry:
    """Segments that were added for snapshots count towards it. Those add more when they must."""
    refuse_fixed(now)
    if size_bytes < now.size_bytes:
        raise VolumeError(
            f"the volume has {format_size(now.size_bytes)} ({now.size_bytes} bytes), "
            f"and cannot shrink to {format_size(size_bytes)}; --size is the new total"
        )
    created = now.as_created()
    geometry = now.grown(size_bytes, max(now.segments, _segments_for(created, size_bytes, parity)))
    # Rounding may leave a small volume's cleaner short of what it had. And a server keeps as many
    # segments open as the spare allowed at its start, which snapshots may have widened.
    most_heads = Budget(created.grown(created.size_bytes, now.segments), parity).heads
    least = max(Budget(created, parity).working_segments, _SEGMENTS_PER_HEAD * most_heads)
    least = min(least, Budget(now, parity).working_segments)
    lacking = least - Budget(geometry, parity).working_segments
    return now.grown(size_bytes, geometry.segments + max(0, lacking))


def _segments_for(created: Geometry, size_bytes: int, parity: bool) -> int:
    """With the spare share of the volume's creation."""

    def usual(size_bytes: int) -> int:
        return segments_for(size_bytes, DEFAULT_SPARE, created.segment_bytes, parity)

    if created.segments == usual(created.size_bytes):
        return usual(size_bytes)
    # The least segments, which are never the default, need more than the usual share at any size.
    is_tiny = created.size_bytes <= TINY_BYTES and created.segment_bytes > MIN_SEGMENT_BYTES
    if is_tiny and created.segments > usual(created.size_bytes):
        # Its share is large only because its cleaner needs a few whole segments.
        added = math.ceil(Fraction(size_bytes - created.size_bytes, created.segment_bytes))
        return max(created.segments + added, usual(size_bytes))
    return math.ceil(Fraction(size_bytes * created.segments, created.size_bytes))


def _most_mebibytes(now: Geometry, size_bytes: int, device_bytes: int, parity: bool) -> int:
    def is_too_large(count: int) -> bool:
        return (
            geometry_for(now, max(now.size_bytes, count * MIB), parity).device_bytes > device_bytes
        )

    return bisect_left(range(size_bytes // MIB + 1), True, key=is_too_large) - 1
