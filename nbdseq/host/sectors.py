"""The sector size of a volume's device.

A partition table counts in the sectors that it was made with, so a volume keeps the size that it
last had. Only contents that were plainly made for the other size overrule that, as when an image
has been copied onto it. A volume that remembers none is judged by whatever signs there are.
"""

import asyncio
from collections.abc import Awaitable, Callable

from ftl.core.units import BLOCK_BYTES, MIB, SECTOR_BYTES
from ftl.engine.base import Engine
from ftl.volume.opening import OpenVolume
from nbdseq.host import signatures
from nbdseq.host.signatures import HEAD_BYTES, Partition

SIZES = SMALL, LARGE = SECTOR_BYTES, BLOCK_BYTES
#: Tools align partitions and round file systems down, by no more than this.
_SLACK_BYTES = MIB


async def survey(volume: OpenVolume) -> int:
    """`choose` for the volume itself, on asyncio's loop."""
    done = asyncio.Event()
    chosen = volume.engine.runtime.spawn(choose(volume.engine, remembered(volume)))
    chosen.when_done(lambda _: done.set())
    await done.wait()
    return chosen.result()


def remembered(volume: OpenVolume) -> int | None:
    return volume.superblocks.current.sector_bytes


async def choose(contents: Engine, last_bytes: int | None) -> int:
    """For a volume or a snapshot. A damaged one still gets a device."""
    try:
        return await judge(contents, last_bytes)
    except OSError:
        return last_bytes or SMALL


async def judge(contents: Engine, last_bytes: int | None) -> int:
    """Raises `OSError` if it cannot read what it must."""

    async def head_at(offset: int) -> bytes:
        length = min(HEAD_BYTES, contents.size_bytes - offset)
        return bytes(await contents.read(offset, length))

    head = await head_at(0)
    if table_bytes := signatures.gpt_sector_bytes(head):
        return table_bytes
    if partitions := signatures.dos_partitions(head):
        return await _of_dos_table(partitions, head_at, contents.size_bytes, last_bytes)
    found = signatures.recognise(head)
    if found and found.unit_bytes:
        return SMALL if found.unit_bytes < LARGE else last_bytes or LARGE
    # But for a table, what was made on large sectors works on small ones.
    return last_bytes or (SMALL if any(head[: 2 * BLOCK_BYTES]) else LARGE)


async def _of_dos_table(
    partitions: list[Partition],
    head_at: Callable[[int], Awaitable[bytes]],
    size_bytes: int,
    last_bytes: int | None,
) -> int:
    end = max(start + length for start, length, _ in partitions)
    if end * LARGE > size_bytes:
        return SMALL
    # The sizes at which some partition holds data, a known thing, and one that just fills it.
    written, known, filled = set(), set(), set()
    for sector_bytes in SIZES:
        for start, length, _ in partitions:
            if any(head := await head_at(start * sector_bytes)):
                written.add(sector_bytes)
            if found := signatures.recognise(head):
                known.add(sector_bytes)
                if (
                    found.size_bytes
                    and 0 <= length * sector_bytes - found.size_bytes < _SLACK_BYTES
                ):
                    filled.add(sector_bytes)
    if len(filled) == 1 and last_bytes not in known:
        return filled.pop()
    if len(known) == 1 and last_bytes not in written:
        return known.pop()
    if last_bytes:
        return last_bytes
    # Left to itself, a tool begins at 1 MiB and goes on to the end.
    to_the_end = size_bytes - end * LARGE <= _SLACK_BYTES and SMALL not in written
    return LARGE if to_the_end or min(partitions).start * LARGE == MIB else SMALL
