"""What a server offers: the volume as VOLUME, and each of its snapshots as VOLUME@NAME."""

from contextlib import ExitStack

from ftl.engine.base import Engine
from ftl.volume.snapshots import all_snapshots, snapshots_of
from nbdseq.protocol import constants as nbd
from nbdseq.protocol.handshake import Export
from nbdseq.protocol.transmission import States, Terms


class Exports:
    def __init__(self, engine: Engine, name: bytes) -> None:
        self._engine = engine
        self.name = name

    def all(self, told_bytes: int = 0) -> list[Export]:
        """The volume comes first. Each has a dirty bitmap for every snapshot that is older."""
        engine = self._engine
        snapshots = all_snapshots(engine)
        names = tuple(snapshot.name.encode() for snapshot in snapshots)
        return [
            Export(self.name, told_bytes or engine.size_bytes, engine.read_only, names),
            *(
                Export(b"%s@%s" % (self.name, names[index]), each.size_bytes, True, names[:index])
                for index, each in enumerate(snapshots)
            ),
        ]

    def only(self, snapshot: str | None) -> list[Export]:
        """Nothing that can change."""
        return [
            each for each in self.all() if each.read_only and self._snapshot_of(each) == snapshot
        ]

    def open(self, export: Export, terms: Terms) -> "OpenExport":
        """Raises `VolumeError` if a snapshot has been deleted since the client chose it."""
        return OpenExport(self._engine, self._snapshot_of(export), terms)

    def _snapshot_of(self, export: Export) -> str | None:
        return export.name[len(self.name) + 1 :].decode() or None


class OpenExport:
    """One client's. Until it is closed, the snapshots that it depends on cannot be deleted."""

    def __init__(self, volume: Engine, snapshot: str | None, terms: Terms) -> None:
        self.snapshot = snapshot
        self._volume = volume
        self._allocation = terms.allocation
        self._bitmaps = [name.decode() for name in terms.bitmaps]
        with ExitStack() as stack:
            views = {}
            for name in filter(None, {snapshot, *self._bitmaps}):
                views[name] = snapshots_of(volume).open(name)
                stack.callback(views[name].close)
            self.close = stack.pop_all().close
        self.engine = views[snapshot] if snapshot else volume

    def block_status(self, offset: int, length: int) -> dict[int, States]:
        """By the id of each selected context."""
        contexts: dict[int, States] = {}
        if self._allocation:
            contexts[nbd.BASE_ALLOCATION_ID] = (
                (size, nbd.STATE_HOLE * hole | nbd.STATE_ZERO * zero)
                for size, hole, zero in self.engine.extents(offset, length)
            )
        for context_id, since in enumerate(self._bitmaps, nbd.BASE_ALLOCATION_ID + 1):
            changes = snapshots_of(self._volume).changes(since, self.snapshot, offset, length)
            contexts[context_id] = ((size, nbd.STATE_DIRTY * changed) for size, changed in changes)
        return contexts
