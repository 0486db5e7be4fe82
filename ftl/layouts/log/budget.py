"""How the log spends its spare segments, so that a full volume can be overwritten for ever.

Some are open, one for each stream. One is reserved for the cleaner's survivors. A few are kept
free, to carry writers while a commit frees more. The rest holds the garbage that makes cleaning
worth while, and must leave the average segment enough of it to pay for a few summaries.
"""

from ftl.core.errors import VolumeError
from ftl.core.units import GIB, MIB, divide_up, format_size
from ftl.format.geometry import Geometry
from ftl.format.parity import LEAST_SEGMENT_BYTES, TRAILER_BLOCKS, stripe_blocks
from ftl.format.summary import UNIT_BLOCKS
from ftl.layouts.log.holes import map_blocks, span_count

#: The cleaner reads a victim in pieces of at most this many blocks.
CHUNK_BLOCKS = 1024
_MAX_HEADS = 17
_LEAST_WORKING_SEGMENTS = 5


def capacity_of(segment_blocks: int, parity: bool) -> int:
    """The data blocks in a segment of full appends."""
    trailers = segment_blocks // stripe_blocks(segment_blocks) * parity
    return segment_blocks - divide_up(segment_blocks, UNIT_BLOCKS) - trailers * TRAILER_BLOCKS


def usable_bytes(geometry: Geometry, parity: bool) -> float:
    """The data area, less the share that parity takes."""
    blocks = geometry.segment_blocks
    return geometry.data_bytes * capacity_of(blocks, parity) / capacity_of(blocks, parity=False)


def spare_of(geometry: Geometry, parity: bool) -> float:
    return 1 - geometry.size_bytes / usable_bytes(geometry, parity)


class Budget:
    def __init__(self, geometry: Geometry, parity: bool = False) -> None:
        self.parity = parity
        self.segment_blocks = blocks = geometry.segment_blocks
        self.unit_blocks = min(UNIT_BLOCKS, blocks)
        self.capacity = capacity = capacity_of(blocks, parity)
        #: A victim with less garbage than this might cost as many blocks as it frees.
        self.least_gain = gain = max(3, capacity // 128)
        stored = geometry.blocks + span_count(geometry.blocks)
        self.spare_segments = spare = geometry.segments - divide_up(stored, capacity)
        #: What is left of the spare once every closed segment has its least gain.
        self.working_segments = working = geometry.segments - divide_up(stored, capacity - gain)
        #: How many segments may be open.
        self.heads = max(1, min(_MAX_HEADS, spare // 5, working // 4))
        #: How many victims share a commit: at most when commits hold writers up, and normally.
        #: A little over twice as many segments are kept free.
        size_bytes = geometry.segment_bytes
        largest = max(1, min(spare // 16, working // 6, max(4, 256 * MIB // size_bytes)))
        self.largest_round_segments = largest
        self.round_segments = min(largest, max(2, min(spare // 56, 64 * MIB // size_bytes)))
        #: How many segments may be opened between commits. This bounds the roll-forward.
        self.tail_segments = min(512, max(8, GIB // size_bytes))
        #: How many bad segments the cleaner can do without.
        self.expendable_segments = max(0, min(working // 4, working - _LEAST_WORKING_SEGMENTS))


def check_budget(geometry: Geometry, parity: bool = False) -> None:
    if parity and geometry.segment_bytes < LEAST_SEGMENT_BYTES:
        raise VolumeError(
            f"parity needs segments of {format_size(LEAST_SEGMENT_BYTES)} or more, "
            f"not {format_size(geometry.segment_bytes)}"
        )
    if Budget(geometry, parity).working_segments < _LEAST_WORKING_SEGMENTS:
        raise VolumeError(
            f"{geometry.spare:.0%} spare on {format_size(geometry.size_bytes)} leaves the cleaner "
            f"too few segments of {format_size(geometry.segment_bytes)}; "
            "raise --spare or --size, or try another --segment-size"
        )
    if map_blocks(geometry) >= 1 << 32:
        raise VolumeError("the volume has more blocks than the map can number")
