"""From damaged ranges to files, in whatever partitions and file systems a volume has.

A mounted file system changes while it is searched. So a name counts only if a second, brief look
finds that it still leads to the same inode, and that this still has damaged bytes.
"""

import struct
from collections.abc import Callable, Iterator
from contextlib import suppress
from itertools import islice

from ftl.core.errors import VolumeError
from ftl.core.units import BLOCK_BYTES
from nbdseq.files.base import DAMAGED_RECORDS, Claim, FileSystem, Use, require
from nbdseq.files.btrfs import Btrfs
from nbdseq.files.disk import NONSENSE, Disk, UnreadableError
from nbdseq.files.ext4 import Ext4
from nbdseq.files.naming import DamagedFile, Naming, as_text
from nbdseq.files.spans import Range, Spans
from nbdseq.files.xfs import Xfs
from nbdseq.host import signatures

MOST_FILES = 1000
_READERS: dict[str, type[FileSystem]] = {"ext4": Ext4, "xfs": Xfs, "btrfs": Btrfs}


def survey(disk: Disk, measure_sector: Callable[[], int]) -> Naming:
    """Only a DOS table needs the size of a sector, for which damaged blocks may be read."""
    whole, outside = Naming(), Spans(disk.damage)
    for partition, start, length in _partitions(disk, measure_sector):
        if not outside.remove(start, length):
            continue
        part = _survey_part(disk.part(start, length), MOST_FILES - len(whole.files))
        whole.files += [
            DamagedFile(file.path, _shifted(file.ranges, start), partition) for file in part.files
        ]
        whole.more_files += part.more_files
        whole.metadata += _shifted(part.metadata, start)
        whole.free += _shifted(part.free, start)
        whole.unknown += _shifted(part.unknown, start)
        whole.reason = whole.reason or part.reason
    if outside:
        whole.unknown += outside
        whole.reason = whole.reason or "some of the damage is outside the partitions"
    for each in whole.files, whole.metadata, whole.free, whole.unknown:
        each.sort()
    return whole


def _shifted(ranges: list[Range], start: int) -> list[Range]:
    return [(start + offset, length) for offset, length in Spans(ranges)]


def _head(disk: Disk) -> tuple[bytes, bool]:
    """With zeroes for what is damaged, and whether nothing is."""
    head, is_whole = bytearray(signatures.HEAD_BYTES), True
    for at in range(0, min(len(head), disk.size_bytes), BLOCK_BYTES):
        try:
            head[at : at + BLOCK_BYTES] = disk.read(at, BLOCK_BYTES)
        except UnreadableError:
            is_whole = False
    return bytes(head), is_whole


def _partitions(disk: Disk, measure_sector: Callable[[], int]) -> Iterator[tuple[int, int, int]]:
    """The number, offset and length of each. Without a table, 0 is the whole."""
    head, _ = _head(disk)
    if unit := signatures.gpt_sector_bytes(head):
        first, count, entry_bytes = struct.unpack_from("<QII", head, unit + 72)
        with suppress(*NONSENSE):
            require(count <= 1024)
            for index in range(count):
                entry = disk.read(first * unit + index * entry_bytes, 48)
                start, last = struct.unpack_from("<QQ", entry, 32)
                if any(entry[:16]):
                    yield index + 1, start * unit, (last + 1 - start) * unit
    elif partitions := signatures.dos_partitions(head):
        sector_bytes = measure_sector()
        for start, length, partition in partitions:
            yield partition, start * sector_bytes, length * sector_bytes
    else:
        yield 0, 0, disk.size_bytes


def _open(disk: Disk) -> FileSystem:
    disk.forget()
    head, is_whole = _head(disk)
    found = signatures.recognise(head)
    if found and found.name in _READERS:
        return _READERS[found.name](disk)
    if found or is_whole:
        raise VolumeError("no ext4, XFS or btrfs was found there")
    raise VolumeError("the first blocks, which say what file system this is, are damaged")


def _survey_part(disk: Disk, most_names: int) -> Naming:
    naming, rest = Naming(), Spans(disk.damage)
    try:
        system = _open(disk)
        inodes = _sort_out(system, rest, naming)
        names = list(islice(system.paths(inodes), most_names))
        confirmed = _confirmed(_open(disk), names) if names else []
        naming.files = [DamagedFile(as_text(path), ranges) for _, path, ranges in confirmed]
        named = {inode for inode, _, _ in confirmed}
        naming.more_files -= len(named)
        if inodes and len(names) == most_names:
            naming.reason = f"only {MOST_FILES} names are listed"
        elif naming.more_files:
            naming.reason = system.doubt or "some of the files have just been deleted or moved"
        else:
            # Even if every damaged byte has an owner, lost records may hide further ones.
            naming.reason = system.doubt
    except NONSENSE:
        naming.reason = DAMAGED_RECORDS
    except VolumeError as error:
        naming.reason = str(error)
    naming.unknown = [*rest]
    return naming


def _sort_out(system: FileSystem, rest: Spans, naming: Naming) -> set[int]:
    """Takes from `rest` whatever is claimed, and counts the files. Returns some of those."""
    damage, inodes, last = system.disk.damage, set[int](), None
    # It counts last, because a file may share these bytes and use them.
    unused: list[Range] = []
    maybe_used = Spans(damage)

    def claims() -> Iterator[Claim]:
        yield from system.layout()
        # The search through all files is the long part.
        if system.is_behind or maybe_used:
            yield from system.contents()

    for owner, offset, length in claims():
        if not damage.touches(offset, length):
            continue
        if owner is Use.FREE:
            unused += maybe_used.remove(offset, length)
        elif owner is Use.METADATA:
            naming.metadata += rest.remove(offset, length)
        else:
            rest.remove(offset, length)
            naming.more_files += owner != last and owner not in inodes
            if len(inodes) < MOST_FILES:
                inodes.add(owner)
            last = owner
    for offset, length in () if system.is_behind else unused:
        naming.free += rest.remove(offset, length)
    if not system.doubt:
        left = naming.free if system.unclaimed is Use.FREE else naming.metadata
        left += rest.remove(0, system.disk.size_bytes)
    return inodes


def _confirmed(
    system: FileSystem, names: list[tuple[int, bytes]]
) -> list[tuple[int, bytes, list[Range]]]:
    claimed: dict[int, set[Range]] = {}
    for owner, offset, length in system.contents({inode for inode, _ in names}):
        if isinstance(owner, int) and (found := system.disk.damage.within(offset, length)):
            claimed.setdefault(owner, set()).update(found)
    still = set(system.paths(claimed, {path for _, path in names}))
    return [(inode, path, [*claimed[inode]]) for inode, path in names if (inode, path) in still]
