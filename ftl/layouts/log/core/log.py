"""The one object that appends to the log and changes its map. It keeps every ordering rule.

1. The map catches up with small flushes before anything else changes it or relies on it.
2. Hole maps that are due go before any other append, and before any commit.
3. A hole map is written only once the writes before it are durable.
4. A survivor is appended only while a map still has the address that it came from.
5. A change of the catalog lies between two syncs.
6. The last append's segment keeps a live block until another append follows.
7. A segment is free only after a commit, and after the reads that may use it have ended.
8. No segment is discarded between an epoch's WAL record and its superblock.
9. Nothing is appended between a rollback's record and the end of that rollback.

Its callers choose what to append and when. No choice of theirs can break one of these.
"""

from array import array
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ftl.core.arrays import NO_NUMBERS, Entries, Numbers
from ftl.core.buffers import ScatterList
from ftl.core.runtime import Future
from ftl.core.units import BLOCK_BYTES
from ftl.devices.base import Buffer
from ftl.engine.commit import Committed
from ftl.engine.fetch import Fetched, Fetcher
from ftl.engine.write import WriteQueue
from ftl.format.catalog import CatalogBlock
from ftl.format.checksums import DAMAGED
from ftl.format.deltas import form_without_bases
from ftl.format.frames import DELTA, FORM_MASK, SHORTEST_BYTES, ZEROES_FORM, saved_blocks
from ftl.format.geometry import Geometry
from ftl.format.summary import Summary
from ftl.format.superblock import EPOCH_SHIFT
from ftl.layouts.log.core.appender import Appender, Batch
from ftl.layouts.log.core.discards import Discards
from ftl.layouts.log.core.mapper import Mapper
from ftl.layouts.log.deltas import Packed
from ftl.layouts.log.holes import HOLE_MAPS_AT_ONCE, HoleMaps, map_blocks
from ftl.layouts.log.segments import State
from ftl.layouts.log.snapshots.catalog_blocks import CatalogBlocks
from ftl.layouts.log.space import Space
from ftl.layouts.log.streams import Streams
from ftl.map.block_map import BlockMap
from ftl.map.leaf import ADDRESS, CHECKSUM, FRAME, STAMP, WORDS, ZERO
from ftl.map.snapshots import NOWHERE

#: Up to so many blocks make a small flush, and the map lags by at most so many.
_SMALL_FLUSH_BLOCKS, _MOST_DEFERRED = 128, 1024
#: More blocks than this between two sortings are taken for bulk writes.
_BULK_BLOCKS = 48
#: The most that a small flush writes besides its blocks: two summaries and padding.
_SMALL_FLUSH_OVERHEAD_BLOCKS = 3
#: After this many flushes in a row, of at most so many blocks, the device is told to expect more.
_STREAK, _STREAK_BLOCKS = 16, 8

#: Compresses the slots of a small flush, given their checksums. None if they stay as they are.
Packer = Callable[[Sequence[int], Sequence[int]], Packed | None]


class Log(Committed):
    def __init__(
        self,
        mapper: Mapper,
        appender: Appender,
        holes: HoleMaps,
        catalog_blocks: CatalogBlocks,
        streams: Streams,
        space: Space,
        queue: WriteQueue,
        fetcher: Fetcher,
    ) -> None:
        self._mapper, self._appender, self._holes, self._catalog_blocks = (
            mapper,
            appender,
            holes,
            catalog_blocks,
        )
        self._streams, self._queue, self._fetcher = streams, queue, fetcher
        self._staging, self._grouper, self._heads = streams.staging, mapper.grouper, space.heads
        self.space, self.pace, self.is_behind = space, queue.pace, queue.is_behind
        self.let_flushes_pass, self.consult_span = queue.let_flushes_pass, holes.consult
        #: What is appended inside a `with` of this goes to the device as one job.
        self.together = queue.together
        #: For others to read. Only the cleaner changes a segment's state, as it takes a victim.
        self.table, self.maps, self.catalog = mapper.table, mapper.maps, catalog_blocks.catalog
        #: Lacks the latest small flushes. That is right for reads, which find those in staging,
        #: and for finding survivors, which are asked about again when they are appended.
        self.lagging_map = mapper.block_map
        #: Called with the segments that each commit has freed.
        self.on_commit: list[Callable[[list[int]], None]] = []
        #: Called with the blocks, hole maps among them, that clients have written or zeroed, once
        #: the map has them.
        self.on_change = mapper.on_change
        #: Called first in each commit, for more fields of its state.
        self.recorded: list[Callable[[], dict[str, Any]]] = []
        #: The state in the last WAL record of an earlier run, and more figures for the next.
        self.restored: dict[str, Any] = {"heads": [], "sequence": 0}
        self.figures: dict[str, Any] = {}
        self._discards = Discards(self.table, queue, space)
        self._stream_of = np.zeros(len(streams.block), np.uint8)
        #: The sequence number of the last append, or 0 if that has hole maps.
        self._unordered = 0
        self._streak = 0
        appender.grown = holes.grown
        self._is_writable = self._is_recording = False

    @property
    def clock(self) -> int:
        return self._grouper.now

    @property
    def sequence(self) -> int:
        return self._appender.sequence

    @property
    def digest(self) -> int:
        return self._mapper.digest

    @property
    def first_hole_map(self) -> int:
        return self._holes.first_block

    @property
    def is_writing(self) -> bool:
        return not self._queue.is_empty

    @property
    def written_count(self) -> int:
        return self._queue.written

    # Reading.

    def current_map(self) -> BlockMap:
        """With every append so far. Ask again after each wait."""
        self._catch_up()
        return self.lagging_map

    def ids_in(self, summaries: list[Summary]) -> Numbers:
        """For the blocks that summaries from the device list: the ids that may still have them."""
        return self.maps.ids_in(list(map(self._holes.to_map, summaries)))

    def fetch(self, entries: Entries) -> Future[Fetched]:
        """For blocks that are to be relocated. That can wait, and so pins nothing: an outage must
        not hold up commits. A block that fails may only have moved."""
        return self._fetcher.start(entries, to_move=True)

    def waiting_in(self, streams: list[int]) -> dict[int, Numbers]:
        """Each stream's slots, oldest first, less the survivors that have been outdated."""
        if not streams:
            return {}
        self._drop_outdated(self._streams.survivors_in(streams))
        return dict(zip(streams, self._streams.in_streams(streams), strict=True))

    # Clients' writes and zeroes.

    def sort(self) -> Numbers:
        """Give the unsorted blocks their streams. Returns their slots."""
        self._catch_up()
        if len(self._staging.unsorted) > _BULK_BLOCKS:
            self.pace.note_bulk()
        return self._streams.sort(self._grouper.classify)

    def append(self, groups: dict[int, Numbers]) -> bool:
        """Append waiting slots, by stream. False if they must wait for a commit.

        With no slots at all, this appends what the log has due of its own.
        """
        total = sum(map(len, groups.values()))
        if total and not self.space.admits(total):
            return False
        with self.together:
            self._seal_holes()
            if total:
                self._append_slots(groups)
        return True

    def append_for_flush(self) -> bool:
        """All the client blocks that wait go together, into a stream of their own."""
        self._seal_holes()
        return self.append({self._grouper.flush_stream: self._streams.client_slots()})

    def append_small_flush(self, pack: Packer) -> bool:
        """Append the unsorted blocks as they are, if they are few and nothing else needs a flush.

        Their changes to the map are deferred. False leaves them to `sort` and `append_for_flush`.
        """
        staging, stream, mapper = self._staging, self._grouper.flush_stream, self._mapper
        if count := len(staging.unsorted):
            self._streak = self._streak + 1 if count <= _STREAK_BLOCKS else 0
            deferred = count + mapper.deferred_count
            if not (
                count <= _SMALL_FLUSH_BLOCKS
                and deferred <= _MOST_DEFERRED
                and self._heads.stays_open(stream, count)
                and not self._holes.due
                and self.space.map_has_room(deferred)
                and (staged := self._streams.seal_unsorted())
            ):
                return False
            self._grouper.now += count
            blocks, slots, checksums = zip(*staged, strict=True)
            views = list(map(staging.views.__getitem__, slots))
            lists = array("I", blocks).tobytes(), array("I", checksums).tobytes()
            payloads = list(map(staging.checksums.escape, views))
            ends = partial(mapper.defer, staged), partial(mapper.written, count)
            self._append(Batch({stream: count}, *lists, payloads, pack(slots, checksums), *ends))
            if self._streak >= _STREAK:
                self._appender.prepare_unit(self.space.budget.unit_blocks)
        elif self._holes.due or not (self._streams.all_sealed() and self.space.map_has_room(0)):
            return False
        # The other credits still hold, so a run of small flushes seldom works them out anew.
        staging.spend_credits(_SMALL_FLUSH_OVERHEAD_BLOCKS)
        return True

    def zero(self, first: int, end: int, allocate: bool, slot: int | None) -> bool:
        """With no block unsorted. Returns whether there was anything to zero."""
        self._catch_up()
        with self.maps.changing():
            if not (zeroed := self._streams.zero(first, end, allocate, slot)):
                return False
            blocks, old = zeroed
            self._drop(self.maps.keep(blocks[: len(old)], old))
            self._holes.zeroed(blocks)
            self._mapper.note_changed(blocks)
            self._appender.note_trim(blocks.min(), blocks.max() + 1)
            if len(self._holes.due) >= HOLE_MAPS_AT_ONCE and self._is_writable:
                self._seal_holes()
        return True

    def sync(self) -> Future[None]:
        return self._queue.sync()

    def pad(self, segments: list[int] | None) -> bool:
        """End these open segments, or else the stripes of all. False if that cannot be done now."""
        if self.maps.rolling_back_to is not None or not self.space.takes_trailers():
            return False
        if segments and not self._heads.has_parity:
            # Earlier releases know no append without blocks.
            self.close_open(segments)
            return True
        # This may close a segment.
        self._catch_up()
        with self.together:
            self._seal_holes()
            for head in self._heads.all():
                if segments is None or head.segment in segments:
                    self._appender.pad(head, to_end=segments is not None)
        self.space.appended()
        return True

    def set_parity(self, parity: bool) -> None:
        """For new appends. With no block waiting, and no victim in hand."""
        self._staging.revoke_credits()
        self._heads.set_parity(parity)
        self.space.set_parity(parity)

    # Moving live blocks.

    def relocate(
        self,
        blocks: Numbers,
        entries: Entries,
        stored: Numbers | Sequence[Buffer],
        stream: int | Callable[[Numbers], Numbers],
        *,
        anew: bool = False,
    ) -> Numbers:
        """Have these versions wait as survivors, in one stream or in those that a function makes
        of the placement's choice. Returns their slots.

        `stored` is what a fetch for moving gave, or else the slots that they have been read into.
        Blocks that are stored `anew` come as a delta's do, whatever form they had.
        """
        streams, table = self._streams, self.table
        if isinstance(stored, np.ndarray):
            slots = stored
        else:
            slots, forms = streams.take_for_survivors(len(blocks)), entries[:, FRAME] & FORM_MASK
            for index in range(len(forms)) if anew else (forms & DELTA).nonzero()[0].tolist():
                forms[index] = form_without_bases(stored[index])
            for slot, form, piece in zip(slots.tolist(), forms.tolist(), stored, strict=True):
                if form:
                    streams.frames[slot] = bytes(piece).ljust(SHORTEST_BYTES, b"\0")
                else:
                    self._staging.views[slot][:] = piece
            # Nothing is to be had from a damaged frame, and it may look like a summary.
            lost = (entries[:, CHECKSUM] == DAMAGED) & (forms > 0)
            streams.forms[slots] = np.where(lost, ZEROES_FORM, forms)
        if isinstance(stream, int):
            streams.add(slots, blocks, entries, np.full(len(blocks), stream))
        elif len(blocks):
            sources = table.stream.take(entries[:, ADDRESS] >> table.shift)
            chosen = self._grouper.classify_survivors(blocks, entries, sources)
            streams.add(slots, blocks, entries, stream(chosen))
        return slots

    def redraw(self, hole_maps: Numbers, entries: Entries) -> None:
        """Move hole maps. Each is drawn anew, as the first snapshot that sees it has its span."""
        if not self.maps.eras:
            self._holes.due.update(hole_maps.tolist())
            return
        self._catch_up()
        with self.together:
            self._seal_holes()
            ids = self._mapper.ids_of(hole_maps, entries)
            if (found := ids != NOWHERE).any():
                births = self.maps.dates_of(ids[found])[:, 0].tolist()
                bitmaps = list(map(self._holes.render_at, births, hole_maps[found].tolist()))
                self._append_holes(hole_maps[found], entries[found], bitmaps, NO_NUMBERS)

    def end_stream(self, stream: int) -> None:
        self._heads.give_away(stream)

    def close_open(self, segments: list[int]) -> None:
        """Those of them that are open get no more appends, so that they can be cleaned."""
        self._catch_up()
        for head in self._heads.all():
            if head.segment in segments:
                self._heads.close(head.segment, self.clock)
        self._appender.forget_closed_stripes()

    # Snapshots.

    def record(self, number: int, block: CatalogBlock) -> Future[None]:
        """Change the catalog at once; the result tells when that is durable. No append is durable
        on the wrong side of the change."""
        self._catch_up()
        with self.together:
            self._seal_holes()
            self._queue.add_barrier()
            self._catalog_blocks.adopt({number: block})
            self._is_recording = True
            self.rewrite_catalog([number])
            self._is_recording = False
            self._queue.add_barrier()
            return self._queue.sync()

    def rewrite_catalog(self, numbers: list[int]) -> None:
        """Append these parts of it as they are now."""
        if numbers:
            entries = np.zeros((len(numbers), WORDS), np.uint32)
            remap = partial(self._mapper.remap_catalog, np.array(numbers), entries)
            with self.together:
                self._seal_holes()
                contents = list(map(self._catalog_blocks.encode, numbers))
                self._append_own(np.array(numbers), entries, contents, remap, NO_NUMBERS)

    def merge_step(self) -> None:
        """Free part of what a deleted snapshot held."""
        self._change_maps(self.maps.merge_step)
        # Only here do blocks die without an append, and recovery looks for the last one.
        if (last := self._appender.last()) and not self.table.live[last[0] >> self.table.shift]:
            self.rewrite_catalog([min(self.catalog.blocks, default=0)])

    def rollback_step(self) -> None:
        self._change_maps(self.maps.rollback_step)

    # Commits and epochs.

    def begin_commit(self, *, whole: bool) -> tuple[dict[str, Any], dict[str, NDArray[Any]]]:
        more = {key: value for source in self.recorded for key, value in source().items()}
        self._catch_up()
        self._seal_holes()
        if self.table.emptied and len(slots := self._streams.survivor_slots()):
            # No survivor may wait past the reuse of its old address, where its block could return.
            sources = self._streams.entry[slots, ADDRESS] >> self.table.shift
            self._streams.drop(slots[self.table.state[sources] == State.EMPTY])
        if self.table.bad and self.table.retire(self.space.retirable_count()):
            self._staging.revoke_credits()
        self.space.begin_commit()
        table_state, rows = self.table.begin_commit(whole=whole)
        state = {
            "sequence": self._appender.sequence,
            "last": self._appender.last(),
            "window": self._heads.lineup_segments,
            "heads": self._heads.begin_commit(),
            "table": table_state,
            "placement": self._grouper.state(),
            "usage": self.usage() | self.figures,
            "hole_maps": self._holes.first_block,
            "trimmed": self._discards.owed_blocks,
            **self._catalog_blocks.begin_commit(whole=whole),
            **more,
        }
        return state, rows

    def usage(self) -> dict[str, Any]:
        usage: dict[str, Any] = self.space.usage()
        if snapshots := self.catalog.snapshots:
            usage["last_snapshot_timestamp_seconds"] = snapshots[-1].created_at
        return usage

    def watermark(self) -> int:
        return self._streams.watermark()

    async def end_commit(self) -> None:
        self._heads.end_commit()
        if self.table.committing:
            await self._fetcher.settled()
        freed = self.table.end_commit()
        self._discards.freed(freed)
        self.space.end_commit()
        for listener in self.on_commit:
            listener(freed)

    def restore(self, state: dict[str, Any], arrays: dict[str, NDArray[Any]]) -> None:
        self.restored = state
        # An older record has no count, so all of its free space may have been trimmed.
        self._discards.owed_blocks = state.get(
            "trimmed", state["usage"]["free_bytes"] // BLOCK_BYTES
        )
        self.table.restore(state["table"], arrays)
        self._catalog_blocks.restore(state)

    def rolled_forward(self, *, clean: bool) -> None:
        # Once later appends outdate the last one, its segment may be reused.
        has_tail = self.lagging_map.change_count
        self._appender.last_before = None if has_tail else self.restored.get("last")
        self._discards.may_have_missed = not clean

    def begin_epoch(self, epoch: int) -> None:
        """With no write queued, before the commit that records the epoch."""
        self._appender.begin_epoch(epoch << EPOCH_SHIFT)
        self._discards.postpone()
        self._is_writable = True

    def epoch_begun(self) -> None:
        """The superblock has the epoch, and the digest."""
        self._discards.release()

    def grow(self, geometry: Geometry) -> None:
        """The streams and their open segments stay as they are until the next opening."""
        self.lagging_map.extend(map_blocks(geometry))
        self._holes.grow(geometry)
        self._appender.grown = self._holes.grown
        self.table.grow(geometry.segments)
        self._discards.table_has_grown()
        self.space.grow(geometry)

    def tick(self) -> None:
        self._catch_up()

    def give_back(self, *, everything: bool = False) -> None:
        """Tell the host's storage of free segments: of some trimmed ones, or of all."""
        if everything:
            self._discards.give_back_all()
        else:
            self._discards.give_back()

    # The rules.

    def _catch_up(self) -> None:
        self._mapper.catch_up()

    def _seal_holes(self) -> None:
        if not self._holes.due:
            return
        self._catch_up()
        blocks = np.array(sorted(self._holes.due))
        entries = np.zeros((len(blocks), WORDS), np.uint32)
        self._append_holes(blocks, entries, self._holes.render(blocks), self._streams.seal_zeroes())
        # Only now, since reading the map may fail.
        self._holes.due.clear()

    def _append_holes(
        self, blocks: Numbers, entries: Entries, bitmaps: list[bytes], slots: Numbers
    ) -> None:
        with self.together:
            self._order_after_data()
            remap = partial(self._mapper.remap, blocks, entries, None)
            self._append_own(blocks, entries, bitmaps, remap, slots)
        self._unordered = 0

    def _order_after_data(self) -> None:
        """A hole map must not outlive a write that has filled one of its holes. It would replace
        the only record of that hole, and a rebuild could then find the version before it."""
        if self._unordered > self._appender.durable:
            self._queue.add_barrier()

    def _drop_outdated(self, survivors: Numbers, overwritten: Numbers = NO_NUMBERS) -> Numbers:
        """The one test of whether a survivor is live. Drops, and returns, those that are not."""
        self._catch_up()
        if not len(survivors):
            return survivors
        blocks, entries = self._streams.block[survivors], self._streams.entry[survivors]
        ids = self._mapper.ids_of(blocks, entries)
        # A victim that was read again may have given the same version twice.
        outdated = np.ones(len(ids), bool)
        outdated[np.unique(ids, return_index=True)[1]] = False
        outdated |= ids == NOWHERE
        if len(overwritten) and not self.maps.eras:
            # With snapshots, the same append may hand the old version to one of them.
            outdated |= np.isin(blocks, overwritten)
        dropped: Numbers = survivors[outdated]
        if len(dropped):
            self._streams.drop(dropped)
        return dropped

    def _append_slots(self, groups: dict[int, Numbers]) -> None:
        streams = self._streams
        slots = np.sort(np.concatenate(list(groups.values())))
        clients, survivors = np.split(slots, [slots.searchsorted(self._staging.slot_count)])
        if len(dropped := self._drop_outdated(survivors, streams.block[clients])):
            slots = np.setdiff1d(slots, dropped, assume_unique=True)
            if not len(slots):
                return
        slots, blocks, entries = streams.seal(slots)
        counts = dict.fromkeys(groups, len(slots))
        if len(groups) > 1:
            for stream, members in groups.items():
                self._stream_of[members] = stream
            chosen = self._stream_of.take(slots)
            order = chosen.argsort(kind="stable")
            slots, blocks, entries = slots[order], blocks[order], entries.take(order, axis=0)
            counts = dict(enumerate(np.bincount(chosen).tolist()))
        lists = *_encoded(blocks, entries), streams.escaped(slots)
        packed = streams.packed(slots)
        remap = partial(self._mapper.remap, blocks, entries, streams.current)
        self._append(Batch(counts, *lists, packed, remap, partial(streams.release, slots)))

    def _append_own(
        self,
        blocks: Numbers,
        entries: Entries,
        contents: list[bytes],
        remap: Callable[[list[int], list[int]], Entries | None],
        slots: Numbers,
    ) -> None:
        """For hole maps and the catalog. `slots` are those of the zeroes that they record."""
        checksums = self._staging.checksums
        entries[:, CHECKSUM], entries[:, STAMP] = checksums.many(contents), self.clock & 0xFFFFFFFF
        escaped = dict(enumerate(map(bytes, map(checksums.escape, contents))))
        payloads = ScatterList(self._staging.pool, np.zeros(len(blocks), np.int64), escaped)
        lists = *_encoded(self._holes.to_log(blocks.astype("<u4")), entries), payloads
        counts, release = {self._grouper.flush_stream: len(blocks)}, self._streams.release
        self._append(Batch(counts, *lists, None, remap, partial(release, slots)))

    def _append(self, batch: Batch) -> None:
        """Every write to the log ends here."""
        if self.maps.rolling_back_to is not None and not self._is_recording:
            raise RuntimeError("an append to a volume that is half rolled back")
        self._appender.append(batch)
        self._unordered = self._appender.sequence
        self.space.appended()

    def _change_maps(self, step: Callable[[], Entries]) -> None:
        self._catch_up()
        with self.maps.changing():
            self._drop(step())

    def _drop(self, old: Entries) -> None:
        """No map has these entries any more, and nothing takes their place."""
        old = old.compress(old[:, ADDRESS] > ZERO, axis=0)
        self.table.replace(old, old[:0], self.clock)
        self._discards.owed_blocks += len(old) - saved_blocks(old[:, FRAME])


def _encoded(blocks: Numbers | Entries, entries: Entries) -> tuple[bytes, bytes]:
    return blocks.astype("<u4").tobytes(), entries[:, CHECKSUM].tobytes()
