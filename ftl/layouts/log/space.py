"""The one controller of the log's free space: who gets room, when to clean, and when to commit.

Space is counted in data blocks. From the top down, its levels are:

    idle target   the cleaner works ahead, if clients are idle and a victim is cheap
    target        the cleaner runs; this is a little over two rounds, one being committed
    pacing        writers get only half of the garbage that the cleaner finds
    margin        only with snapshots: writers stop, and zeroes and leftovers go on
    reserve       for the cleaner alone, which can always move one more victim

Bulk writers take all that they may, and the cleaner borrows more until a commit frees its victims.
So a little is set aside for a database's commits, as if they had been written already.

Free space holds no garbage, so every segment that is kept free makes cleaning dearer.
"""

from collections.abc import Callable

from ftl.core.units import BLOCK_BYTES, divide_up
from ftl.engine.commit import Commits
from ftl.format.geometry import Geometry
from ftl.format.parity import TRAILER_BLOCKS
from ftl.layouts.log.budget import Budget, spare_of, usable_bytes
from ftl.layouts.log.copies import SummaryRing
from ftl.layouts.log.heads import Heads
from ftl.layouts.log.streams import Streams
from ftl.map.snapshots import SnapshotMaps

#: The most that appending a catalog block takes, with its summary and padding.
_CATALOG_APPEND_BLOCKS = 3
#: The most that ending a stripe takes, with padding before and after.
_TRAILER_APPEND_BLOCKS = 3 * (1 + TRAILER_BLOCKS)
#: The most that is set aside, what one small write gets of it, and what its flush may add to that.
_ASIDE_BLOCKS, _ASIDE_GRANT_BLOCKS, _FLUSH_BLOCKS = 256, 12, 3
#: Rounds shrink after so many commits that no writer has waited for.
_CALM_COMMITS = 32
#: Where commits wear the device, a round also takes a share of what clients do not use.
_UNUSED_SHARE, _ROOMY_ROUND_BLOCKS = 6, 16384
#: Cleaning that has freed nothing after so many victims is futile.
_FRUITLESS_VICTIMS = 32
#: Snapshots may eat into the spare until it is this share of the data area.
_LEAST_SPARE = 0.2


class Space:
    def __init__(
        self,
        geometry: Geometry,
        heads: Heads,
        maps: SnapshotMaps,
        streams: Streams,
        hole_maps_due: Callable[[], int],
        copies: SummaryRing,
        commits: Commits,
        *,
        is_host_storage: bool,
    ) -> None:
        self.geometry, self.heads, self._table = geometry, heads, heads.table
        self._maps, self._streams, self._hole_maps_due = maps, streams, hole_maps_due
        self._copies, self._commits = copies, commits
        #: Commits then wear the device, so none is made while enough segments are free.
        self.is_host_storage = is_host_storage
        self.budget = budget = Budget(geometry, heads.has_parity)
        self._capacity = budget.capacity
        # Each forced append may cost a summary and a padding block more than a full one.
        chunks = divide_up(budget.segment_blocks, streams.step_blocks)
        #: What moving a victim may cost besides its live blocks.
        self._overhead = 2 * (budget.heads + 2) * chunks

        #: Whether the cleaner runs, whether clients are idle, and how many have paused the cleaner.
        self.is_cleaning = self.is_idle = False
        self.pauses = 0
        #: Whether leftovers are still to be replayed, and whether a snapshot waits to be taken.
        self.is_opening, self.is_taking_snapshot = True, False
        #: Space has run out: take the emptiest victim, and keep its survivors together.
        self.is_urgent = False
        #: Of the victims in hand: live blocks that are not yet waiting, and the space read so far.
        self._reserved = self._found = 0
        #: What is set aside, and whether the cleaner has run out of victims since there was plenty.
        self._aside, self._is_tight = 0, False
        #: The write clock up to which writers may go on, however short space is.
        self._paid_until = 0
        #: Whether a writer has had to wait for one of the latest commits.
        self._is_pressed = False
        self._commits_since_wait = self._roomy_round = 0
        self._resize_round(budget.round_segments)
        #: For futility: how far clients had got, the most space since, and the victims since.
        self._progress, self._most_blocks, self._victims, self._stored_bytes = -1, 0, 0, 0
        self._rewritten = 0

    # Writers.

    def free_blocks(self) -> int:
        """What writers could have now, if they were not paced."""
        margin = (
            self._capacity * (not self.is_opening) if (for_catalog := self._catalog_room()) else 0
        )
        return self._unused() - self._capacity - 2 * self._overhead - for_catalog - margin

    def writer_blocks(self, clock: int, *, unpaced: int = 0) -> int:
        """How many more blocks clients may stage. `clock` counts those that they have staged. They
        may be `unpaced` blocks ahead of the cleaner."""
        if not self.tail_has_room():
            return 0
        blocks = self.free_blocks()
        if self.is_cleaning:
            above = self._projected() - self._pacing_level
            blocks = min(blocks, max(above, self._paid_until - clock) + unpaced)
        if self.is_opening and self._catalog_room():
            # They were promised room, and zeroes may have used the margin since.
            blocks = max(blocks, self._cleaner_blocks() - self._capacity - self._overhead)
        return blocks

    def set_aside(self) -> None:
        self._is_tight = self._is_tight and self.is_short()
        most = min(_ASIDE_BLOCKS, self._capacity // 2)
        if self._aside < most and not self._is_tight:
            self._aside = min(most, self._aside + max(0, self.free_blocks()))

    def take_from_aside(self) -> int:
        """Blocks for a small write that has found no other room."""
        if self._aside <= _FLUSH_BLOCKS or not self.tail_has_room():
            return 0
        blocks = min(self._aside - _FLUSH_BLOCKS, _ASIDE_GRANT_BLOCKS)
        self._aside -= blocks + _FLUSH_BLOCKS
        return blocks

    def zero_ranges(self, credits: int, leaves: int) -> int:
        """Each takes a block at most. Zeroes free space, so they may use the margin."""
        if not credits and (for_catalog := self._catalog_room()) and self.tail_has_room():
            credits = max(
                0, self._cleaner_blocks() - self._capacity - 2 * self._overhead - for_catalog
            )
        return credits if credits and self.map_has_room(leaves) else 0

    def spare_blocks(self) -> int:
        """What work that can wait may have, without slowing writers down."""
        if self.pauses:
            return 0
        unpaced = self._projected() - self._pacing_level
        return min(self.free_blocks(), unpaced) if self.is_cleaning else self.free_blocks()

    def takes_a_catalog_block(self) -> bool:
        """Whether the catalog can change, however full the volume is."""
        return self._cleaner_blocks() >= _CATALOG_APPEND_BLOCKS

    def takes_trailers(self) -> bool:
        """Whether the open segments can spare the room. The cleaner may be counting on it."""
        needed = len(self.heads.all()) * _TRAILER_APPEND_BLOCKS + self._catalog_room()
        if self.pauses or not self.tail_has_room():
            return False
        return self.can_spare_heads() or self._cleaner_blocks() - needed >= (
            self._capacity + self._overhead
        )

    def can_spare_heads(self) -> bool:
        """Whether the reserve is whole without the rest of the open segments."""
        return self._unused() >= self._capacity

    def retirable_count(self) -> int:
        """How many of the empty segments the reserve does not need back."""
        return len(self._table.emptied) + self.free_blocks() // self._capacity

    def writer_waits(self) -> None:
        """Rounds grow while writers wait for commits, once for each commit."""
        if self._table.committing and self.free_blocks() <= 0:
            self._is_pressed = True
            if self._commits_since_wait:
                self._commits_since_wait = 0
                self._resize_round(self._wanted_round + 1 + self._wanted_round // 4)

    def is_at_rest(self) -> bool:
        """Whether neither the cleaner nor a commit is about to free anything."""
        return not (self.is_cleaning or self._commits.running)

    def snapshots_take_room(self) -> bool:
        return bool(self._catalog_room())

    def wants_more_segments(self, spare_share: float = 1) -> bool:
        """So that cleaning stays as cheap with snapshots as on a volume that is just full, or on
        one with that share of its spare."""
        if not self._maps.stored_bytes or self._maps.deleted:
            return False
        now, created, parity = self.geometry, self.geometry.as_created(), self.budget.parity
        now_bytes = usable_bytes(now, parity)
        spare_bytes = max(
            usable_bytes(created, parity) - created.size_bytes,
            min(spare_of(created, parity), _LEAST_SPARE) * now_bytes,
        )
        return self._table.stored_bytes() > max(
            now.size_bytes, now_bytes - spare_share * spare_bytes
        )

    # The cleaner.

    def is_short(self) -> bool:
        return self._projected() < self._target

    def wants_victim(self) -> bool:
        return self._projected() < (self._idle_target if self.is_idle else self._target)

    def cleaning_pays(self, clock: int) -> bool:
        """The budget sees to it that a volume's own blocks leave garbage worth cleaning. Snapshots
        can use that up, until clients write or trim, one of them goes, or the data area grows."""
        if not self._maps.eras:
            self._victims = 0
            return True
        table, progress = self._table, clock + self._rewritten
        blocks = self._cleaner_blocks() + table.reclaiming_count * self._capacity
        is_late = self._victims >= _FRUITLESS_VICTIMS
        if (
            progress != self._progress
            or blocks > self._most_blocks
            or (is_late and table.stored_bytes() != self._stored_bytes)
        ):
            self._progress, self._most_blocks, self._victims = progress, blocks, 0
        return self._victims < _FRUITLESS_VICTIMS

    def most_used(self) -> int:
        """The most live blocks that make a victim worth cleaning now."""
        most = self._capacity - self.budget.least_gain
        if not self.is_short():
            # Cleaning ahead of need pays only for segments emptier than the average.
            return min(most, self.usual_used())
        self.is_urgent |= self._projected() <= 0
        return most

    def usual_used(self) -> int:
        """What the average segment of a full volume has."""
        return int(self._capacity * (1 - spare_of(self.geometry, self.budget.parity)))

    def can_move(self, victim: int) -> bool:
        return bool(self._table.used(victim) + self._overhead <= self._cleaner_blocks())

    def round_is_over(self) -> bool:
        return len(self._table.draining) >= self.round_segments

    def take_victims(self, victims: Callable[[], int | None], most: int) -> list[int]:
        """Take one victim, and those that would follow it anyway while there is space."""
        most = 1 if self.is_urgent else min(most, self.round_segments - len(self._table.draining))
        lacking, space = self._target - self._projected(), self._cleaner_blocks() - self._overhead
        taken: list[int] = []
        while (victim := victims()) is not None:
            taken.append(victim)
            self._reserved += (used := int(self._table.used(victim)))
            lacking, space = lacking - (self._capacity - used), space - used - self._overhead
            if len(taken) >= most or lacking <= 0 or space < self._capacity:
                break
        return taken

    def note_read(self, blocks: int, survivors: int, clock: int) -> None:
        self._reserved = max(0, self._reserved - survivors)
        self._found += blocks
        # Even far below the target, writers get half of the garbage that is found.
        self._paid_until = clock + max(1, (blocks - survivors) // 2)

    def note_cleaned(self, victims: int) -> None:
        """The cleaner has no victim in hand any more."""
        self._reserved = self._found = 0
        self._victims += victims
        if self._maps.eras and self._victims >= _FRUITLESS_VICTIMS:
            self._stored_bytes = self._table.stored_bytes()
        self.is_urgent &= self.is_short()

    def note_no_victim(self) -> None:
        """The cleaner has stopped for want of one. If space is short, all room is for anybody."""
        if self.is_short():
            self._aside, self._is_tight = 0, True

    def note_rewritten(self, blocks: int) -> None:
        """Defrag has used space that was freed, and left garbage, as a client would have."""
        self._rewritten += blocks

    # Commits. Where an answer is no, one has been asked for, and progress tells when it is done.

    def admits(self, blocks: int) -> bool:
        """Whether so many blocks may be appended before the next commit."""
        return self.tail_has_room() and self.map_has_room(blocks)

    def tail_has_room(self) -> bool:
        if self.heads.opened_count * 2 >= self.budget.tail_segments:
            self._commits.suggest()
        return self.heads.opened_count < self.budget.tail_segments

    def map_has_room(self, leaves: int) -> bool:
        # Each change may move the old entry to a snapshot's leaf.
        return self._commits.has_room(2 * leaves if self._maps.eras else leaves)

    def appended(self) -> None:
        if self._copies.wants_commit:
            self._commits.suggest()

    def commit_if_due(self) -> None:
        """A round ends with a commit, after which its segments are free."""
        if not (emptied := len(self._table.emptied)):
            return
        free_blocks = self.free_blocks()
        # Writes in order empty segments unaided, so a commit can begin while half are still free.
        early = self._is_pressed and emptied * self._capacity >= free_blocks
        if self.is_host_storage and free_blocks > self._target and not early:
            return
        if (
            emptied >= self.round_segments
            or free_blocks < self._capacity
            or (self.is_idle and not self.is_cleaning)
        ):
            self._commits.suggest()

    def commit_for_the_cleaner(self) -> bool:
        """It has no room for its next victim. Returns whether a commit will give it some."""
        if will := bool(self._table.reclaiming_count):
            self._commits.request()
        return will

    def may_give_back(self, kept_segments: int) -> bool:
        """Whether all the segments that could go back to the host are free by now."""
        table = self._table
        if self._commits.running:
            return False
        if table.emptied and len(table.emptied) + len(table.free) > kept_segments:
            self._commits.request()
            return False
        return True

    async def commit(self) -> None:
        await self._commits.commit()

    def begin_commit(self) -> None:
        self._copies.begin_commit()

    def end_commit(self) -> None:
        self._size_roomy_round()
        self._commits_since_wait += 1
        if self._commits_since_wait % _CALM_COMMITS == 0:
            self._is_pressed = False
            self._resize_round(self._wanted_round - 1 - self._wanted_round // 8)

    # Figures.

    def grow(self, geometry: Geometry) -> None:
        self.geometry, self.budget = geometry, Budget(geometry, self.budget.parity)
        self._size_roomy_round()

    def set_parity(self, parity: bool) -> None:
        self.budget = Budget(self.geometry, parity)
        self._capacity = self._table.capacity = self.budget.capacity
        self._size_roomy_round()

    def usage(self) -> dict[str, int]:
        table = self._table
        return {
            "live_bytes": int(table.live[1 : table.fresh].sum()) * BLOCK_BYTES,
            "stored_bytes": table.stored_bytes(),
            "free_bytes": (table.free_count + len(table.committing)) * self.geometry.segment_bytes,
            "snapshots": len(self._maps.standing()),
            "snapshot_bytes": self._maps.stored_bytes,
            "parity_bytes": table.parity_bytes(),
            "retired_segments": len(table.bad),
        }

    def _unused(self) -> int:
        pending = self._streams.pending_count + self._hole_maps_due() + self._aside
        return self._table.free_count * self._capacity - pending - self._reserved

    def _cleaner_blocks(self) -> int:
        return self._unused() + self.heads.space_blocks()

    def _projected(self) -> int:
        """What writers could have once the work under way is done."""
        reclaiming = self._table.reclaiming_count * self._capacity
        return self.free_blocks() + reclaiming + self._reserved + self._found

    def _catalog_room(self) -> int:
        """A catalog block for each deletion to come."""
        return (len(self._maps.standing()) + 2 * self.is_taking_snapshot) * _CATALOG_APPEND_BLOCKS

    def _size_roomy_round(self) -> None:
        if self.is_host_storage:
            unused = self.geometry.blocks - self._table.stored_bytes() // BLOCK_BYTES
            self._roomy_round = min(unused // _UNUSED_SHARE, _ROOMY_ROUND_BLOCKS) // self._capacity
        self._resize_round(self._wanted_round)

    def _resize_round(self, segments: int) -> None:
        budget = self.budget
        self._wanted_round: int = max(
            budget.round_segments, min(segments, budget.largest_round_segments)
        )
        #: How many victims share a commit.
        self.round_segments = max(self._wanted_round, self._roomy_round)
        self._pacing_level = (2 * self.round_segments - 1) * self._capacity
        self._target = self._pacing_level + (1 + self.round_segments // 3) * self._capacity
        self._idle_target = max(self._target, budget.spare_segments // 4 * self._capacity)
