"""Simulated storage: a disk, a store and a staging file, and what a power cut leaves of each.

Each tells an observer of every step, by the name of its site. The observer may cut there, or raise
an error. A sync covers the writes made before it; the runtime lets others follow before it reports.
"""

import numpy as np

from ftl.core.buffers import block_views
from ftl.engine.staging import MARKS_BYTES
from ftl.engine.staging_image import Image
from tests.ftl.harness import BLOCK, ZEROES, MemoryDevice
from wal.store import ColdError, Commit, MemoryStore

SECTOR = 512
GLITCHES = ("errors", "zeroes", "noise")
_REMEMBERED_MOMENTS = 5


def unobserved(site):
    pass


class Disk(MemoryDevice):
    """`blocks` is what reads see. A power cut drops, reorders and tears what is unsynced."""

    def __init__(self, size_bytes, random):
        super().__init__(size_bytes)
        self.random = random
        self.observe = unobserved
        self.read_only = False
        self.unreadable = set()
        #: How reads go wrong for now, and for what share of the blocks. The rest count as cached.
        self.glitch = None
        #: The durable contents of each block that has changed since, and those changes in order.
        self._durable = {}
        self._unsynced = []
        #: The size before growth that is not synced.
        self._old_size = None

    def read(self, offset, buffers):
        self.observe("read")
        if self.unreadable:
            end = offset + sum(map(len, buffers))
            if not self.unreadable.isdisjoint(range(offset // BLOCK, end // BLOCK)):
                raise OSError(5, "Input/output error")
        self._fill(offset, buffers)
        if self.glitch:
            self._garble(offset // BLOCK, buffers)

    @property
    def is_synced(self):
        return not self._unsynced

    def _garble(self, first, buffers):
        how, share = self.glitch
        views = [view for buffer in buffers for view in block_views(buffer)]
        for block, view in enumerate(views, first):
            if block * 0.618034 % 1 < share:
                view[:] = self.random.randbytes(BLOCK) if how == "noise" else ZEROES
                if how == "errors":
                    raise OSError(5, "Input/output error")

    def try_read(self, offset, buffers):
        if not self.cached or self.unreadable or self.glitch:
            return False
        self._fill(offset, buffers)
        return True

    def write(self, offset, buffers):
        assert not self.read_only, "a write to a device that is open read-only"
        self.observe("write")
        data = b"".join(buffers)
        self._check(offset, len(data))
        self.writes.append((offset, len(data)))
        first = offset // BLOCK
        values = [data[start : start + BLOCK] for start in range(0, len(data), BLOCK)]
        if len(values) > 1:
            part = self.random.randrange(1, len(values))
            self._change(first, values[:part])
            self.observe("half written")
            first, values = first + part, values[part:]
        self._change(first, values)
        self.observe("written")

    def prepare(self, offset, length):
        """As a sparse file does."""
        if not self.is_host_storage or offset // BLOCK in self.blocks:
            return 0
        self._change(offset // BLOCK, [ZEROES] * (length // BLOCK))
        self.observe("written")
        return length

    def discard(self, offset, length):
        assert not self.read_only, "a discard on a device that is open read-only"
        self._check(offset, length)
        self._change(offset // BLOCK, [ZEROES] * (length // BLOCK))
        self.observe("discarded")

    def sync(self):
        self.observe("sync")
        self.syncs += 1
        self._durable, self._unsynced, self._old_size = {}, [], None
        self.observe("synced")

    def grow(self, size_bytes, progress):
        self._old_size = self._old_size or self.size_bytes
        super().grow(size_bytes, progress)
        self.observe("written")

    def copy(self, random):
        twin = Disk(self.size_bytes, random)
        twin.blocks, twin.wants_discards = self.blocks.copy(), self.wants_discards
        twin.unreadable, twin._old_size = self.unreadable.copy(), self._old_size
        twin._durable, twin._unsynced = self._durable.copy(), self._unsynced.copy()
        return twin

    def lose_power(self):
        random, blocks = self.random, self.blocks
        blocks.update(self._durable)
        dropped, torn = random.choice([(1, 0), (0.5, 0), (0.15, 0), (0, 0.2), (0.2, 0.3), (0, 1)])
        for first, values in self._unsynced:
            if random.random() < dropped:
                continue
            loss = random.choice([1 / len(values), 0.5]) if random.random() < torn else 0
            for block, value in enumerate(values, first):
                if not loss or random.random() >= loss:
                    blocks[block] = value
                elif random.random() < 0.5:
                    versions = (blocks[block], value)
                    blocks[block] = b"".join(
                        random.choice(versions)[at : at + SECTOR] for at in range(0, BLOCK, SECTOR)
                    )
        if self._old_size and random.random() < 0.5:
            self.size_bytes = self._old_size
            self.blocks = {at: data for at, data in blocks.items() if at < self.size_bytes // BLOCK}
        self._durable, self._unsynced, self._old_size = {}, [], None

    def _change(self, first, values):
        for block, value in enumerate(values, first):
            self._durable.setdefault(block, self.blocks.get(block, ZEROES))
            self.blocks[block] = value
        self.unreadable.difference_update(range(first, first + len(values)))
        self._unsynced.append((first, values))

    def _fill(self, offset, buffers):
        assert offset % BLOCK == 0
        block, get = offset // BLOCK, self.blocks.get
        for buffer in buffers:
            if len(buffer) == BLOCK:
                buffer[:] = get(block, ZEROES)
                block += 1
            else:
                count = len(buffer) // BLOCK
                assert count * BLOCK == len(buffer)
                buffer[:] = b"".join([get(b, ZEROES) for b in range(block, block + count)])
                block += count
        assert 0 <= offset <= block * BLOCK <= self.size_bytes


class AtomicStore(MemoryStore):
    """A commit happens whole or not at all, and is then durable."""

    observe = staticmethod(unobserved)
    _hurried_reads = 0

    def commit(self, commit):
        self.observe("commit")
        super().commit(commit)
        self.observe("committed")

    def records(self):
        self.observe("records")
        return super().records()

    def leaves(self, numbers):
        self._read_leaves()
        return super().leaves(numbers)

    def leaf_numbers(self, first, end, limit):
        self._read_leaves()
        return super().leaf_numbers(first, end, limit)

    def _read_leaves(self):
        """Some reads are cold, and a few of those still are after a worker has waited for them."""
        self._hurried_reads += not self.may_wait
        if not self.may_wait and self._hurried_reads % 5 < 2:
            raise ColdError(self._hurried_reads // 3, lambda: None)
        self.observe("leaves")

    def copy(self):
        twin, whole = AtomicStore(), super()
        for record in whole.records():
            twin.commit(Commit(record))
        twin.commit(Commit(None, whole.leaves(whole.leaf_numbers(0, 1 << 32, 1 << 32))))
        return twin


class StagingFile:
    """Never synced, so a power cut leaves each sector as it was at any moment since the last.

    While staging is in memory, a kill keeps that, and a power cut leaves only what was `saved`.
    """

    def __init__(self, memory, moments=None, saved=None):
        self.memory, self._saved = memory, saved
        self._moments = [bytes(memory)] if moments is None else moments

    def remember(self, random):
        """The kernel might have written the file back now."""
        if len(self._moments) == _REMEMBERED_MOMENTS:
            del self._moments[random.randrange(_REMEMBERED_MOMENTS)]
        self._moments.append(self._saved or bytes(self.memory))

    def move_to(self, memory):
        """An opening has succeeded on this copy. The file gets only its marks."""
        self._saved = bytes(memory[:MARKS_BYTES] + (self._saved or self.memory)[MARKS_BYTES:])
        self.memory = memory

    def bring_home(self):
        self._saved = None

    def copy(self):
        return StagingFile(bytearray(self.memory), self._moments.copy(), self._saved)

    def lent(self):
        """As a copy of the directory gets it."""
        if not self._saved:
            return self.copy()
        ours, saved = (
            Image.read(lambda at, length, whole=whole: bytes(whole[at : at + length]), len(whole))
            for whole in (self.memory, self._saved)
        )
        image, memory = ours.lent_to(saved), bytearray(len(self.memory))
        for offset, piece in ((0, image.marks), *image.pieces()):
            memory[offset : offset + len(piece)] = piece
        return StagingFile(memory)

    def lost(self):
        return StagingFile(bytearray(len(self.memory)))

    def stale(self, random):
        if random.random() < 0.1:
            return self.lost()
        moments = [*self._moments, self._saved or self.memory]
        memory = bytearray(random.choice(moments))
        # Entries count only beside their whole payloads, so most of the mixing is among entries.
        table_sectors = (2 + len(memory) // BLOCK // 129) * BLOCK // SECTOR
        for sectors, count in ((table_sectors, 40), (len(memory) // SECTOR, 20)):
            for _ in range(random.choice([0, count // 8, count])):
                at = random.randrange(sectors) * SECTOR
                memory[at : at + SECTOR] = random.choice(moments)[at : at + SECTOR]
        return StagingFile(memory)

    def half_changed(self, before, random):
        """As a kill leaves it in the middle of the one copy that was made since `before`."""
        twin = self.copy()
        words, old = np.frombuffer(twin.memory, np.uint64), np.frombuffer(before, np.uint64)
        changed = (words != old).nonzero()[0]
        split = random.randrange(len(changed) + 1)
        undone = random.choice([changed[split:], changed[:split], changed[split % 2 :: 2]])
        words[undone] = old[undone]
        return twin
