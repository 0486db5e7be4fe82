"""A sender's work on its target: one point after another, and pruning."""

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from ftl.core.units import MIB
from nbdseq.backup import retention, rounds
from nbdseq.backup.chains import ZEROES, Chain
from nbdseq.backup.objects import StoredPoint
from nbdseq.backup.points import MILLISECOND, NO_PARENT, Level, Listing, Point, point_id_of
from nbdseq.backup.retention import Reading
from nbdseq.backup.rounds import Call, Outcome
from nbdseq.backup.settings import Settings
from nbdseq.backup.stores import UNFINISHED_SUFFIX, BrokenError, Store, TargetError
from nbdseq.backup.target import Target
from nbdseq.backup.tenure import Tenure
from nbdseq.backup.versions import Found, Wanted, versions_in
from nbdseq.backup.writing import Writer

_CACHE_BYTES = 4 * MIB
#: A point of so many parts waits out an outage, for so many tries, rather than begin again.
_DEAR_PARTS, _MOST_TRIES = 4, 120
_COMPARED = ("size_bytes", "sector_bytes", "digest", "damaged")


class History:
    def __init__(self, call: Call, settings: Settings, store: Store) -> None:
        self._call, self._settings, self._store = call, settings, store
        self._target = Target.with_key(store, settings.data_key, settings.target_id)
        self._keep_ms = int(settings.keep_seconds * 1000)
        self.tenure = Tenure(call, settings, self._target)
        #: None after a failure, which may have left anything behind.
        self._listing: Listing | None = None
        #: The chain of the point that the volume's changes are relative to. None before a survey.
        self._chain: list[StoredPoint] | None = None
        #: The ids of points that nothing new may depend on.
        self._broken: set[str] = set()
        #: A chain that has broken. Until the next point, it has the newest copies of lost blocks.
        self._forsaken: Chain | None = None

    def back_up(self, wait_out: Callable[[TargetError], None]) -> dict[str, Any]:
        """Makes a point, unless nothing has changed. `wait_out` returns when it is time to try a
        request again, or raises."""
        try:
            while True:
                try:
                    return self._back_up(wait_out)
                except BrokenError as error:
                    point = Point.parse(error.name)
                    cause = point.id if point else point_id_of(error.name)
                    if cause is None or cause in self._broken:
                        raise
                    self._broken.add(cause)
                    self._forget()
        except BaseException:
            self._forget()
            raise

    def find(self, wanted: Wanted) -> Found:
        return versions_in(self._target, wanted)

    def _forget(self) -> None:
        self._listing = None
        self._call("settle", kept=False)

    def _back_up(self, wait_out: Callable[[TargetError], None]) -> dict[str, Any]:
        has_failed = self._listing is None
        surveys = has_failed or self._store.lists_freely or self._level() != Level.ORDINARY
        if surveys:
            self._survey()
        if has_failed:
            # The target may be full.
            with suppress(TargetError):
                self._prune()
        assert self._listing is not None and self._chain is not None
        latest = Chain(self._chain, _CACHE_BYTES) if self._chain else None
        level = self._mark_for(self._level(), latest)
        number = 1 + max((point.number for point in self._listing.points), default=0)

        def put(name: str, body: bytearray) -> None:
            self.tenure.renew()
            for _ in range(_MOST_TRIES if writer.parts >= _DEAR_PARTS else 0):
                try:
                    return self._store.put(name, body)
                except TargetError as error:
                    wait_out(error)
                with suppress(TargetError):
                    self.tenure.check()
            return self._store.put(name, body)

        writer = Writer(self._target, number, level, put)
        outcome = rounds.transfer(self._call, writer, partial(self._good_copy, latest))
        made = not (level == Level.ORDINARY and writer.is_empty and self._is_latest(outcome))
        if made:
            self._finish(writer, outcome)
        elif not surveys:
            self.tenure.check()
        self._call("settle", kept=True)
        self._forsaken = None
        trouble = None
        if made and surveys:
            try:
                self._prune()
            except TargetError as error:
                self._listing, trouble = None, f"old points cannot be deleted: {error}"
        last = self._chain[-1]
        return {
            "made": made,
            "sent_bytes": writer.sent_bytes,
            "time": last.point.utc,
            "damaged_blocks": sum(count for _, count in last.header.damaged),
            "trouble": trouble,
        }

    def _survey(self) -> None:
        """Finds the newest point that can be built on, and what the volume has changed since."""
        self.tenure.check()
        listing = self._target.listing()
        known = {each.point: each for each in self._chain or ()}
        chain: list[StoredPoint] = []
        for point in reversed(listing.points):
            points = listing.chain(point)
            if points[0].level != Level.FULL or self._broken & {each.id for each in points}:
                continue
            known |= {each: StoredPoint(self._target, each) for each in points if each not in known}
            if known[point].header.volume != self._settings.volume:
                # No chain has the points of two volumes.
                break
            if all(listing.names.issuperset(known[each].names()) for each in points):
                chain = [known[each] for each in points]
                break
        if chain != self._chain:
            if self._chain and not (chain and chain[-1].point > self._chain[-1].point):
                self._forsaken = self._forsaken or Chain(self._chain, _CACHE_BYTES)
            self._chain = None
            rounds.mark_differences(self._call, Chain(chain, _CACHE_BYTES) if chain else None)
        self._listing, self._chain = listing, chain

    def _good_copy(self, latest: Chain | None, block: int) -> bytes:
        """Damage in `latest` is raised, or the new point would depend on it unnoticed."""
        wanted = np.array([block])
        if self._forsaken:
            with suppress(BrokenError):
                return bytes(self._forsaken.blocks(wanted)[0])
        return bytes(latest.blocks(wanted)[0]) if latest else ZEROES

    def _level(self) -> Level:
        return retention.level_due(self._chain or [], self._age_ms(Reading.now()), self._keep_ms)

    def _age_ms(self, clocks: Reading) -> int:
        newest_ms = self._listing.points[-1].age_ms if self._listing and self._listing.points else 0
        if not self._chain:
            return newest_ms
        return max(newest_ms, self._chain[-1].point.age_ms + clocks.ms_since(self._chain[-1]))

    def _mark_for(self, level: Level, latest: Chain | None) -> Level:
        """Marks what that level needs besides the latest changes. Returns the level to make."""
        if not latest:
            rounds.mark_differences(self._call, None)
            return Level.FULL
        if level != Level.ORDINARY and not self._call("count", flush=True)[0]["count"]:
            level = Level.ORDINARY
        # They may have become readable, and the digest must go on leaving them out if not.
        rounds.mark(self._call, latest.points[-1].header.damaged_blocks())
        if level <= Level.DAILY:
            # For a daily point this is an audit, which bounds the harm of any missed change.
            rounds.mark_differences(self._call, latest if level == Level.DAILY else None)
        for stored in latest.points:
            if Level.FULL < level < stored.point.level:
                for section in stored.sections():
                    rounds.mark(self._call, section.blocks)
        return level

    def _is_latest(self, outcome: Outcome) -> bool:
        assert self._chain
        return all(outcome.facts[key] == getattr(self._chain[-1].header, key) for key in _COMPARED)

    def _finish(self, writer: Writer, outcome: Outcome) -> None:
        assert self._listing is not None and self._chain is not None
        level, clocks = writer.level, outcome.clocks
        base = [each for each in self._chain if level and each.point.level <= level]
        time, taken = clocks.time, {point.time for point in self._listing.points}
        while time in taken:
            time += MILLISECOND
        parent = base[-1].point.id if base else NO_PARENT
        point = Point(writer.number, self._age_ms(clocks), time, level, writer.id, parent)
        finish = partial(writer.finish, point, self.tenure.check, **outcome.facts)
        stored = finish(volume=self._settings.volume, boot=clocks.boot, uptime_ms=clocks.uptime_ms)
        self._chain = [*base, stored]
        self._listing = Listing([*self._listing.names, *stored.names()])

    def _prune(self) -> None:
        assert self._listing is not None and self._chain is not None
        listing = self._listing
        doomed = retention.expired(listing, self._age_ms(Reading.now()), self._keep_ms)
        doomed -= {each.point for each in self._chain}
        if not self._chain:
            # The newest points may be the broken ones, and an old one all that is left.
            doomed = set()
        kept = {None, *(point.id for point in listing.points if point not in doomed)}
        remains = [
            name
            for name in sorted(listing.names)
            if name.endswith(UNFINISHED_SUFFIX) or point_id_of(name) not in kept
        ]
        waves = [[point.name for point in wave] for wave in retention.in_safe_order(doomed)]
        for names in filter(None, [*waves, remains]):
            self._store.delete(names)
        self._listing = Listing(listing.names.difference(*waves, remains))
